"""`start` and `end` of a fit."""

import geoopt
import numpy as np
import pytest
import scipy.linalg
import torch
from zoo import AFFINE, BASES, FOREIGN, PLANAR, QUATERNIONS, SEVENS, SPHERE, Case, array, close, over

import bezier_torch as bt

LARGE = Case("kendall90", bt.Kendall(), (90, 2))


def track(case, curves=2, count=20):
    t, truth = 5 * torch.linspace(0, 1, count) ** 1.2, case.spline(3, curves, knots=[0.0, 5.0])
    ends = [case.move(truth(time), 0.05) for time in (0.0, 5.0)]
    return t, case.move(truth(t), 0.03), [(x, case.tangent(x, 0.1)) for x in ends]


def check_state(case, spline, time, state):
    x, velocity = spline.derivatives(time, 1)
    case.same(x, state[0].expand_as(x), 1e-10)
    for given in state[1:]:
        close(case.manifold.transp(x, state[0], velocity), given.expand_as(x), 1e-9)


@pytest.mark.parametrize("options", [{"degrees": (3, 4), "knots": [0, 2, 5]}, {"degrees": (5, 5), "continuity": 2}])
@pytest.mark.parametrize(("first", "last"), [(1, 0), (2, 1), (0, 2), (2, 2)])
def test_on_a_line_it_is_constrained_least_squares(options, first, last):
    t, y, (start, end) = track(Case("", bt.Euclidean(), (2,)), 1)
    fit = bt.fit(bt.Euclidean(), t, y, start=start[:first] or None, end=end[:last] or None, **options)
    count = fit.spline.control_points.shape[1]
    basis = bt.BezierSpline(bt.Euclidean(), torch.eye(count), **options | {"knots": fit.spline.knots[..., :].flatten()})
    rows = array(torch.stack([*basis.derivatives(0.0, 1)[:first], *basis.derivatives(5.0, 1)[:last]]))
    particular = np.linalg.lstsq(rows, array(torch.cat([*start[:first], *end[:last]])))[0]
    free, design = scipy.linalg.null_space(rows), array(basis(t))
    expected = particular + free @ np.linalg.lstsq(design @ free, array(y[0]) - design @ particular)[0]
    close(fit.spline.control_points[0], expected, 1e-9)


@over([*BASES, LARGE, FOREIGN[0]])
def test_the_ends_are_met_and_the_rest_is_optimal(case):
    t, y, (start, end) = track(case)
    fit = bt.fit(case.manifold, t, y, (3, 3), start=start, end=end[:1])
    check_state(case, fit.spline, 0.0, start)
    check_state(case, fit.spline, 5.0, end[:1])
    close(fit.spline(0.0), start[0], 1e-10)
    points = fit.spline.control_points.clone().requires_grad_()
    sse = bt.BezierSpline(case.manifold, points, (3, 3), knots=[0, 2.5, 5]).dist2(t, y).sum(1)
    close(fit.sse, sse, 1e-10)
    close(case.manifold.egrad2rgrad(points, *torch.autograd.grad(sse.sum(), points))[:, 2:-1], 0, 1e-6)


@over([SPHERE, SEVENS, PLANAR, AFFINE])
@pytest.mark.parametrize(
    "options",
    [
        {"degrees": (3, 3), "loss": "huber", "loss_scale": 0.02},
        {"degrees": (3, 3, 3), "knots": [0, 1, 3, 5], "smoothing": 10.0},
        {"degrees": (3, 3), "closed": True, "domain": (0, 6)},
        {"degrees": (1, 2), "continuity": 0},
    ],
    ids=["huber", "smooth", "closed", "kinked"],
)
def test_with_other_options(case, options):
    t, y, (start, _) = track(case)
    shared = tuple(each[0] for each in start)
    y = case.move(shared[0].expand_as(y), 0.1)
    check_state(case, bt.fit(case.manifold, t, y, start=shared, **options).spline, 0.0, shared)


@over([SPHERE, PLANAR, SEVENS])
def test_ends_can_fix_everything_or_make_up_for_samples(case, backend):
    t, y, (start, end) = track(case)
    fit = bt.fit(case.manifold, t, y, 3, start=start, end=end)
    states = (torch.stack(pair, 1) for pair in zip(start, end))
    case.same(fit.spline(t), bt.hermite(case.manifold, [0.0, 5.0], *states)(t), 1e-10)
    assert not bt.fit(case.manifold, t[-8::7], y[:, -8::7], 3, start=start, domain=(0, 5)).underdetermined.any()
    with pytest.warns(bt.UnderdeterminedWarning):
        lone = bt.fit(case.manifold, t[:1], y[:, :1], 3, start=start, domain=(0, 5))
    case.same(lone.spline(5.0), case.manifold.expmap(start[0], 5 * start[1]), 1e-5)


@over([SPHERE, SEVENS, PLANAR])
def test_gradients_reach_the_ends(case):
    t, y, (start, end) = track(case, 1, 8)

    def fitted(y, x, velocity, last):
        x = case.manifold.projx(x)
        fit = bt.fit(case.manifold, t, y, 4, start=(x, case.manifold.proju(x, velocity)), end=(last,))
        return fit.spline(t), fit.sse

    assert torch.autograd.gradcheck(
        fitted, [each.clone().requires_grad_() for each in (y, *start, end[0])], fast_mode=True
    )
    x = start[0].clone().requires_grad_()
    assert torch.autograd.grad(bt.fit(case.manifold, t, y, 3, start=(x,)).sse.sum(), x)[0].abs().max() > 1e-3


def test_ragged_dated_and_in_single_precision():
    t = np.datetime64("2024-01-01") + np.timedelta64(10, "s") * np.array([0, 1, 2, 3, 4, 0, 2, 4, 6, 9])
    y, groups = QUATERNIONS.walk(10, step=0.05).float(), np.repeat([0, 1], 5)
    x = -y[[0, 5]]
    velocity = QUATERNIONS.tangent(x, 0.01)
    spline = bt.fit(QUATERNIONS.manifold, t, y, 3, groups=groups, start=(x, velocity)).spline
    for ours, given in zip(spline.derivatives(t[0], 1), (x, velocity)):
        close(ours, given, 1e-6)


def test_a_number_on_geoopts_line():
    close(bt.fit(geoopt.Euclidean(), [0.0, 1.0, 2.0], [1.0, 1.0, 1.0], 2, start=(0.0,)).spline(0.0), 0, 1e-12)


def test_bad_input():
    t, y, ((x, v), end) = track(SPHERE)
    for options, error, message in (
        ({"start": x}, TypeError, r"start must be a tuple \(x,\) or \(x, velocity\)"),
        ({"start": (2 * x,)}, ValueError, r"The point of start\[0\] has norm 2"),
        ({"start": (x, v + 0.1 * x)}, ValueError, r"velocity of start for curve\[0\] is not tangent"),
        ({"end": (x, 40 * v)}, ValueError, "velocity of end .* too fast for its segment"),
        ({"start": (x[:, :2],)}, ValueError, r"must end in \(3,\)"),
        ({"start": (x.expand(3, 2, 3),)}, ValueError, "batch shape"),
        ({"start": (x, v), "end": end, "degrees": 2}, ValueError, "fix 4 control points"),
        ({"end": end, "degrees": (3, 2)}, ValueError, "last segment of degree 3"),
        ({"start": (x,), "end": (x,), "closed": True, "domain": (0, 6)}, ValueError, "not both"),
    ):
        with pytest.raises(error, match=message):
            bt.fit(bt.Sphere(), t, y, **{"degrees": 3} | options)


@pytest.mark.parametrize("options", [{"end": (torch.ones(1),)}, {"start": (torch.ones(1),), "closed": True}])
def test_a_dependent_end_cannot_be_fixed(options):
    t = torch.linspace(0, 2, 20)
    with pytest.raises(ValueError, match="last segment of degree 2"):
        bt.fit(bt.Euclidean(), t, t[:, None], (3, 1), domain=(0, 2), **options)


def test_tangency_depends_on_neither_the_position_nor_the_unit_of_time():
    t, poses = torch.arange(9), torch.tensor([4e5, 5e6, 0, 0, 0, 0, 1]).expand(9, 7)
    with pytest.raises(ValueError, match="not tangent"):
        bt.fit(bt.Poses(), t, poses, 3, start=(poses[0], torch.tensor([200.0, 0, 0, 0.5, 0, 0, 0.5])))
    x, v, _ = torch.eye(3)
    with pytest.raises(ValueError, match="not tangent"):
        bt.fit(bt.Sphere(), t * 10**8, x.expand(9, 3), 3, start=(x, 1e-9 * (x + v)))


def test_constant_data_that_a_start_keeps_the_fit_from():
    t, y = torch.linspace(0, 1, 30), torch.ones(30, 1)
    assert [float(bt.fit(bt.Euclidean(), t, y, 3, start=(each * y[0],)).r2) for each in (0, 1)] == [0, 1]
