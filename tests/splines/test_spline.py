"""Splines: the paper's identities, SciPy, times and batches."""

import copy
import datetime
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import torch.utils._pytree as pytree
from scipy.interpolate import BPoly
from zoo import BASES, FLAT, FOREIGN, PLANAR, QUATERNIONS, ROTATIONS, SPATIAL, SPHERE, angle, array, close, over, turn

import bezier_torch as bt

LAYOUTS = [
    {"degrees": (3, 2, 1, 4)},
    {"degrees": (3, 4, 3), "knots": [1.0, 1.5, 2.4, 3.0]},
    {"degrees": (3,), "closed": True},
    {"degrees": (2, 3, 4), "closed": True, "knots": [0.0, 1.0, 1.8, 3.0]},
    {"degrees": (5, 6), "continuity": 2, "knots": [0.0, 1.0, 1.7]},
    {"degrees": (5, 6, 5), "continuity": 2, "closed": True, "knots": [0.0, 1.0, 1.7, 2.5]},
]


def accuracy(case):
    """geoopt's own maps lose digits, and its manifolds' accelerations come from differences."""
    return 1e-5 if case in FOREIGN else 1e-10


@over(BASES + FOREIGN)
def test_end_point_identities(case, backend):
    spline, manifold = case.spline(4), case.manifold
    for time, sign, (p0, p1, p2) in ((0, 1, spline.control_points[:3]), (1, -1, spline.control_points.flip(0)[:3])):
        p0, p1, p2 = (manifold.expmap(spline(time), manifold.logmap(spline(time), p)) for p in (p0, p1, p2))
        close(spline.velocity(time), sign * 4 * manifold.logmap(p0, p1), accuracy(case))
        # The acceleration is k (k - 1) times the differential of log(p0, .) applied to the polygon's bend.
        bend = manifold.logmap(p1, p0) + manifold.logmap(p1, p2)
        ahead, behind = (manifold.logmap(p0, manifold.expmap(p1, step * bend)) for step in (1e-3, -1e-3))
        close(spline.acceleration(time), 12 * (ahead - behind) / 2e-3, max(accuracy(case), 1e-6))


@over(BASES + FOREIGN)
@pytest.mark.parametrize("options", LAYOUTS, ids=lambda options: str(list(options.values())))
def test_joints_are_smooth(case, options):
    spline, manifold = case.spline(**options, step=0.08), case.manifold
    joints = spline.knots[1 : None if spline.closed else -1]
    before, after = joints - 1e-12, joints + 1e-12
    case.same(spline(before), spline(after), accuracy(case))
    if not spline.closed:
        close(spline(before), spline(after), accuracy(case))
    for derivative in (spline.velocity, spline.acceleration)[: spline.continuity]:
        moved = (
            derivative(before)
            if case in FOREIGN
            else manifold.transp(spline(before), spline(after), derivative(before))
        )
        close(moved, derivative(after), 10 * accuracy(case))


@pytest.mark.parametrize("options", [*LAYOUTS, {"degrees": (1, 3), "continuity": 0}, {"degrees": (0,)}])
def test_flat_splines_match_scipy(backend, options):
    spline, t = FLAT.spline(**options), torch.linspace(-0.7, 4.3, 38)
    pieces = [BPoly(array(piece)[:, None], [0, 1]) for piece in spline.segments()]
    coefficients = [BPoly._raise_degree(piece.c, 7 - len(piece.c)) for piece in pieces]
    expected = BPoly(np.concatenate(coefficients, 1), array(spline.knots), "periodic" if spline.closed else True)
    for order, function in enumerate((spline, spline.velocity, spline.acceleration)):
        np.testing.assert_allclose(array(function(t)), expected(array(t), order), rtol=1e-10, atol=1e-10)


@over([QUATERNIONS, PLANAR])
def test_arrays_are_continuous_whatever_the_representatives(case, backend):
    points = case.walk(8) * torch.tensor([1, -1, -1, 1, -1, 1, 1, -1]).reshape(8, *[1] * len(case.shape))
    assert bt.BezierSpline(case.manifold, points, (3, 3, 3))(torch.linspace(0, 3, 600)).diff(dim=0).abs().max() < 0.02


@over([SPHERE, ROTATIONS])
def test_isometries_commute(case):
    spline, rotation, t = case.spline((3, 3)), ROTATIONS.point(), 2 * torch.rand(7)
    close(bt.BezierSpline(case.manifold, spline.control_points @ rotation, (3, 3))(t), spline(t) @ rotation, 1e-13)


@over(BASES + FOREIGN)
def test_length_is_the_limit_of_chords(case):
    spline = case.spline((3, 2), 2, step=0.3)
    points = spline(torch.linspace(0, 2, 401))
    fine, coarse = (case.manifold.dist(x[:, :-1], x[:, 1:]).sum(1) for x in (points, points[:, ::2]))
    close(spline.length(), (4 * fine - coarse) / 3, 1e-5)


@over(BASES + FOREIGN[:1])
def test_transport_is_the_limit_of_short_geodesics(case):
    spline, manifold = case.spline((3, 3), step=0.3), case.manifold
    v = case.tangent(spline(0.2))

    def stepped(count):
        points, moved = spline(torch.linspace(0.2, 1.8, count + 1)), v
        for start, end in zip(points, points[1:]):
            moved = manifold.transp(start, end, moved)
        return moved

    close(spline.transport(v, 0.2, 1.8), (4 * stepped(64) - stepped(32)) / 3, 1e-5)
    close(spline.transport(spline.transport(v, 0.2, [1.0, 1.8]), [1.0, 1.8], 0.2) - v, 0, 1e-9)


def test_a_turn_round_a_circle_of_latitude():
    t = torch.arange(72.0)
    spline = bt.interpolate(bt.Sphere(), t, bt.io.from_latlon(20.0, 5 * t), closed=True, domain=(0, 72))
    east = torch.tensor([0.0, 1, 0])
    close(spline.transport(east, 0, 72) @ east, math.cos(2 * math.pi * math.sin(math.radians(20))), 1e-5)


@over([*BASES, FOREIGN[0]])
def test_project_finds_the_global_minimum(case):
    spline = case.spline((3, 3, 3), 2, step=0.4, knots=[5.0, 6, 8, 9])
    y = case.move(spline(5 + 4 * torch.rand(6)), 0.3)
    on_grid = case.manifold.dist(spline(torch.linspace(5, 9, 500))[:, None], y[:, :, None]).amin(2)
    assert (case.manifold.dist(spline(spline.project(y)), y) <= on_grid + 1e-9).all()
    close(spline[1].project(spline[1](6.3)), 6.3, 1e-7)
    close(spline.project(y[1], index=torch.ones(6, dtype=torch.int64)), spline.project(y)[1], 1e-7)


@pytest.mark.parametrize(
    ("knots", "t"),
    [
        (1.7e9 + np.array([0, 0.25, 0.5]), 1.7e9 + 0.125),
        (17 * 10**17 + np.array([0, 250, 500]), 17 * 10**17 + 125),
        (np.datetime64("2024-01-01", "ns") + np.array([0, 250, 500]), np.datetime64("2024-01-01", "ns") + 125),
    ],
)
def test_epoch_times_with_float32_points(backend, knots, t):
    points = turn(0, 0.2, 0.4).float()
    close(angle(bt.BezierSpline(bt.SO3(), points, (1, 1), continuity=0, knots=knots)(t)), 0.1, 1e-6)
    close(angle(bt.fit(bt.SO3(), knots, points, 1).spline(t)), 0.1, 1e-6)
    close(angle(bt.interpolate(bt.SO3(), knots, points)(t)), 0.1, 1e-6)


def test_velocities_of_dated_splines_are_per_second():
    days = np.array(["2020-01-01", "2020-01-02"], "datetime64[D]")
    close(bt.fit(bt.Euclidean(), days, [[0.0], [86400.0]], 1).spline.velocity(days), 1, 1e-12)


def test_time_zones_count():
    local = pd.Series(pd.date_range("2020-01-01", periods=2, freq="2h", tz="Etc/GMT-1"))
    spline = bt.fit(bt.Euclidean(), local, [[0.0], [2.0]], 1).spline
    close(spline([datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC), datetime.date(2020, 1, 1)]), 1, 1e-12)


@over([SPHERE, SPATIAL])
def test_batches_ragged_times_and_indexing(case):
    knots = (0.5 + torch.rand(4, 3)).cumsum(1)
    spline, t, index = case.spline((3, 2), 4, knots=knots), 3 * torch.rand(9), torch.randint(4, (9,))
    for method in ("__call__", "velocity", "acceleration"):
        expected = [getattr(spline[int(curve)], method)(time) for time, curve in zip(t, index)]
        close(getattr(spline, method)(t, index=index), torch.stack(expected), 1e-11)
    close(spline[1:3](t), spline(t)[1:3], 1e-13)
    assert spline(torch.rand(5, 1, 9)).shape == (5, 4, 9, *case.shape)
    assert spline(0.5).shape == (4, *case.shape)
    assert len(list(spline)) == 4


def test_a_spline_cannot_become_integers():
    with pytest.raises(TypeError, match="floating-point"):
        SPHERE.spline(3).to(torch.int32)


def test_a_spline_is_a_value_that_holds_its_tensor():
    spline, t = SPHERE.spline((3, 3), knots=[0.1, 0.7, 2.0]), torch.rand(4)
    for twin in (copy.deepcopy(spline), pickle.loads(pickle.dumps(spline)), pytree.tree_map(torch.clone, spline)):
        assert torch.equal(twin(t), spline(t))
    assert torch.equal(spline.to(torch.float16).knots, spline.knots)
    with pytest.raises(AttributeError):
        spline.degrees = (2, 2)
    before = spline(t)
    spline.control_points.neg_()
    close(spline(t), -before, 1e-15)


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (6, {"degrees": (3, 3), "knots": (0, 2, 1)}, "increase"),
        (8, {"degrees": (3, 3, 3), "knots": (0, 1, 1, 2)}, "increase"),
        (6, {"degrees": (3, 3), "knots": (0, 1)}, "need 3"),
        (9, {"degrees": (3, 3, 3)}, "8 independent"),
        (5, {"degrees": (3, 3), "continuity": 2}, "interpolate"),
        (2, {"degrees": (1, 1)}, "continuity=0"),
        (2, {"degrees": (2, 2), "closed": True}, "degree 3"),
        (66, {"degrees": 65}, "limit of 64"),
    ],
)
def test_bad_splines_are_refused(count, options, message):
    with pytest.raises(ValueError, match=message):
        bt.BezierSpline(bt.Sphere(), SPHERE.point(count), **options)


@over([SPHERE, QUATERNIONS, SPATIAL])
@pytest.mark.parametrize("options", LAYOUTS[3:], ids=["closed", "twice", "both"])
def test_control_points_are_projected_first(case, backend, options):
    spline, t = case.spline(**options, step=0.08), 3 * torch.rand(7)
    factors = 0.5 + 3 * torch.rand(len(spline.control_points), *[1] * len(case.shape))
    close(bt.BezierSpline(case.manifold, factors * spline.control_points, **options)(t), spline(t), 1e-11)


@over(FOREIGN)
def test_foreign_velocities_stay_right_once_torchscript_has_warmed_up(case):
    points = case.walk(4).requires_grad_()

    def velocity(points):
        return bt.BezierSpline(case.manifold, points, 3).velocity(0.3)

    for _ in range(4):
        bt.de_casteljau(case.manifold, points, 0.3).sum().backward()
    assert torch.autograd.gradcheck(velocity, points, fast_mode=True)
    assert not velocity(points.detach()).requires_grad
    with torch.inference_mode():
        inferred = velocity(points.detach().clone())
    close(inferred, velocity(points), 1e-12)
