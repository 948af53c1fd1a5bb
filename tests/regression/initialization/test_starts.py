"""Data on which a start between neighbouring samples ends in the wrong optimum."""

import math

import geoopt
import pytest
import torch
from zoo import FOREIGN, PLANAR, POSES, QUATERNIONS, ROTATIONS, SKELETON, SPATIAL, SPHERE, Case, close, over, turn

import bezier_torch as bt
from bezier_torch.regression.initialization import restart

HALF_DEGREE = math.radians(0.5)
ROUND = [SPHERE, Case("sphere5", bt.Sphere(), (5,)), QUATERNIONS, ROTATIONS, PLANAR, POSES, SKELETON]


def about_z(angles):
    return turn(*angles.tolist())


def orbit(case):
    """A geodesic that goes round its manifold: points for angles, where π is as far as can be."""
    if case is PLANAR:
        x = case.point()
        u = case.tangent(x, 0.5)
    elif case is POSES:
        x = case.point()
        u = torch.zeros(4, 4)
        u[:3, :3], u[:3, 3] = ROTATIONS.tangent(x[:3, :3]), 0.1
    elif case is SKELETON:
        x = case.point()
        u = QUATERNIONS.tangent(x) * torch.tensor([[1.0], [0.1], [-1]])
    else:
        x = case.point()
        u = case.tangent(x)
    return lambda angles: case.manifold.expmap(x, angles.reshape(*angles.shape, *[1] * len(case.shape)) * u)


def close_knots(closeness=1e-4):
    return sorted([i / 10 for i in range(11)] + [0.5 + closeness])


@pytest.mark.parametrize("smoothing", [1e-2, 1e-6])
@pytest.mark.parametrize("closeness", [1e-4, -1e-4, 1e-6])
def test_close_knots(backend, smoothing, closeness):
    t = torch.linspace(0, 1, 201)
    result = bt.fit(bt.SO3(), t, about_z(3 * t), (3,) * 11, knots=close_knots(closeness), smoothing=smoothing)
    close(result.spline(t), about_z(3 * t), 1e-12 / abs(closeness))  # The joint magnifies errors.


@pytest.mark.parametrize(
    ("case", "degree", "continuity"),
    [(case, 3, 1) for case in (SPHERE, ROTATIONS, PLANAR, SPATIAL, FOREIGN[0])] + [(SPHERE, 2, 1), (SPHERE, 5, 2)],
)
def test_close_knots_with_noise(case, degree, continuity):
    t, x = torch.linspace(0, 1, 1001), case.point()
    truth = bt.de_casteljau(case.manifold, torch.stack([x, case.move(x, 1.0)]), t)
    options = {"knots": close_knots(1e-3), "smoothing": 1.0, "continuity": continuity}
    case.same(bt.fit(case.manifold, t, case.move(truth, 0.1), (degree,) * 11, **options).spline(t), truth, 0.05)


def test_one_flipped_pose_anywhere():
    t, places = torch.linspace(0, 10, 200), torch.arange(1, 199)
    cos, sin = math.cos(0.995 * math.pi), math.sin(0.995 * math.pi)
    y = about_z(0.2 * t).repeat(198, 1, 1, 1)
    y[places - 1, places] = y[places - 1, places] @ torch.tensor([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
    result = bt.fit(bt.SO3(), t, y, (3,) * 5, loss="huber", loss_scale=0.02)
    close(bt.SO3().dist(result.spline(t), about_z(0.2 * t)), 0, HALF_DEGREE)


@over(ROUND)
def test_bursts_of_outliers_at_the_knots(case):
    t, path = torch.linspace(0, 10, 201), orbit(case)
    is_bad = torch.tensor([place in (39, 40, 41, 66, 67, 120, 146, 147) for place in range(201)])
    y = case.move(path(0.2 * t + 0.99 * math.pi * is_bad), 0.005)
    result = bt.fit(case.manifold, t, y, (3,) * 5, loss="huber", loss_scale=0.01)
    case.same(result.spline(t), path(0.2 * t), 0.02)


def with_gap():
    t = torch.linspace(0, 8, 401)
    return t, t[(t <= 3) | (t >= 5)]


def test_a_turn_during_a_gap(backend):
    t, seen = with_gap()
    close(bt.fit(bt.SO3(), seen, about_z(2 * seen), (3,) * 16, smoothing=1e-3).spline(t), about_z(2 * t), 1e-8)


@over(ROUND)
@pytest.mark.parametrize("speed", [1.0, 2.0, 3.2])
def test_noisy_turns_during_a_gap(case, speed):
    (t, seen), path = with_gap(), orbit(case)
    result = bt.fit(case.manifold, seen, case.move(path(speed * seen), 0.01), (3,) * 16, smoothing=1.0)
    case.same(result.spline(t), path(speed * t), 0.15)


def test_a_gap_without_smoothing_is_bridged_by_the_smoother_turn():
    t, seen = with_gap()
    with pytest.warns(bt.UnderdeterminedWarning):
        close(bt.fit(bt.SO3(), seen, about_z(2 * seen), (3,) * 16).spline(t), about_z(2 * t), 1e-6)


def test_a_gap_across_the_end_of_a_period():
    t = torch.linspace(0, 1, 300)
    seen = t[(t > 0.15) & (t < 0.85)]
    result = bt.fit(bt.SO3(), seen, about_z(4 * math.pi * seen), (3,) * 12, closed=True, domain=(0, 1), smoothing=1e-3)
    close(result.spline(t), about_z(4 * math.pi * t), 1e-8)


def test_a_gap_on_another_library_s_sphere():
    (t, seen), sphere = with_gap(), geoopt.Sphere(intersection=torch.eye(3)[:, :2])
    result = bt.fit(sphere, seen, about_z(2 * seen)[..., 0], (3,) * 16, smoothing=1e-3)
    close(result.spline(t), about_z(2 * t)[..., 0], 1e-4)


def test_the_lower_cost_wins_for_each_factor(monkeypatch):
    """One factor's second start is spoilt by a needless turn, and the other's is needed."""
    t, seen = with_gap()
    robust_guess = restart.robust_guess

    def spoilt(problem, is_doubtful):
        start, ramp = robust_guess(problem, is_doubtful), ((problem.layout.abscissae(t) - 6) / 4).clamp(0, 1)
        half = problem.layout.abscissae(t) * 0.3 + math.pi * ramp
        start[-1, 0] = torch.stack([half.cos(), 0 * half, 0 * half, half.sin()], -1)
        return start

    def pair(t):
        return torch.stack([about_z(2 * t), about_z(1.2 * t)], 1)

    monkeypatch.setattr(restart, "robust_guess", spoilt)
    close(bt.fit(bt.Power(bt.SO3(), 2), seen, pair(seen), (3,) * 16, smoothing=1e-3).spline(t), pair(t), 1e-8)


@pytest.mark.filterwarnings("ignore::bezier_torch.UnderdeterminedWarning")
def test_clean_data_need_no_second_start(monkeypatch):
    monkeypatch.setattr(restart, "robust_guess", lambda *_: pytest.fail("a second start was made"))
    storms, t = bt.datasets.hurricanes(), torch.linspace(0, 1, 300)
    assert bt.fit(bt.Sphere(), storms.t, storms.points, (3, 3), groups=storms.groups).converged.all()
    assert bt.fit(bt.SO3(), t, ROTATIONS.move(about_z(60 * t), 0.02), (3,) * 16).converged
    uneven = (torch.arange(32) + 2 * torch.rand(50, 32)).flatten() / 32
    turns = ROTATIONS.move(about_z(8 * uneven), 0.02).unflatten(0, (50, 32))
    assert bt.fit(bt.SO3(), uneven.view(50, 32), turns, (3, 3, 3)).converged.all()
