"""`interpolate`."""

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from torch.autograd import gradcheck
from zoo import BASES, FOREIGN, POSES, SPATIAL, SPHERE, array, close, over, turn

import bezier_torch as bt

TIMES = [0.0, 0.8, 2.0, 2.7, 4.0, 5.0]


def period(closed):
    return {"closed": True, "domain": (0, 6.5)} if closed else {}


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("count", [2, 3, 6])
def test_flat_interpolation_matches_scipy(closed, count):
    t, y, grid = TIMES[:count], array(torch.randn(count, 2)), np.linspace(0, 6, 40)
    expected = (
        CubicSpline([*t, 6.5], [*y, y[0]], bc_type="periodic") if closed else CubicSpline(t, y, bc_type="natural")
    )
    close(bt.interpolate(bt.Euclidean(), t[::-1], y[::-1], **period(closed))(grid), expected(grid), 1e-10)


def test_three_point_velocities_are_exact_on_parabolas():
    t = torch.tensor(TIMES)
    close(bt.interpolate(bt.Euclidean(), t, t[:, None] ** 2, continuity=1).velocity(t)[:, 0], 2 * t, 1e-12)


@over(BASES + FOREIGN)
@pytest.mark.parametrize("closed", [False, True])
def test_interpolation_is_twice_differentiable(case, closed):
    t, y, error = torch.tensor(TIMES), case.walk(2, 6, step=0.2), 1e-4 if case in FOREIGN else 1e-8
    spline = bt.interpolate(case.manifold, t, y, **period(closed))
    case.same(spline(t), y, error)
    before, after = t - 1e-12, t + 1e-12
    moved = spline.acceleration(before)
    moved = moved if case in FOREIGN else case.manifold.transp(spline(before), spline(after), moved)
    close(moved, spline.acceleration(after), error)
    if not closed:
        close(spline.acceleration(t[[0, -1]]), 0, error)


@over([SPHERE, POSES, SPATIAL])
def test_interpolation_is_differentiable(case):
    y = case.walk(6).requires_grad_()
    assert gradcheck(lambda y: bt.interpolate(case.manifold, TIMES, y)([0.3, 3.0]), y, fast_mode=True)


def test_interpolation_reports_what_it_cannot_do():
    with pytest.raises(ValueError, match="twice"):
        bt.interpolate(bt.Sphere(), [0, 1, 1], SPHERE.walk(3))
    with pytest.warns(bt.ConvergenceWarning, match="more segments"):
        bt.interpolate(bt.SO3(), [0, 0.01, 1], turn(0, 1.0, 0))
