"""`interpolate`."""

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from torch.autograd import gradcheck
from zoo import BASES, FOREIGN, POSES, SEVENS, SPATIAL, SPHERE, array, close, over, turn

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


@pytest.mark.parametrize("case", [SPHERE, SEVENS, SPATIAL], ids=lambda case: case.name)
@pytest.mark.parametrize("options", [{}, {"continuity": 1}, {"closed": True, "domain": (0, 40)}], ids=str)
def test_ragged_curves_are_those_of_each_alone(case, options):
    counts, names = [2, 7, 3, 5, 8, 20], np.array(list("fedcba"))
    groups, order = np.repeat(names, counts), torch.randperm(45).cpu()
    t = torch.cat([40 * (torch.arange(count) + 0.5 * torch.rand(count)) / count for count in counts])
    y = case.walk(45, step=0.05)
    splines = bt.interpolate(case.manifold, t[order], y[order], groups=groups[order], **options)
    for name, spline in zip(sorted(names), splines, strict=True):
        alone = bt.interpolate(case.manifold, t[groups == name], y[groups == name], **options)
        close(spline.knots, alone.knots, 0)
        close(spline.control_points, alone.control_points, 1e-10)


def test_ragged_curves_are_differentiable_and_name_their_faults():
    t, y, groups = torch.arange(7.0), SPHERE.walk(7), torch.tensor([5, 5, 5, 9, 9, 9, 9])

    def middles(y):
        return torch.stack([each(2.5) for each in bt.interpolate(bt.Sphere(), t, y, groups=groups)])

    assert torch.autograd.gradcheck(middles, y.clone().requires_grad_(), fast_mode=True)
    assert bt.interpolate(bt.Sphere(), t[:0], y[:0], groups=groups[:0]) == []
    with pytest.raises(ValueError, match="group 9 has 1"):
        bt.interpolate(bt.Sphere(), t[:4], y[:4], groups=groups[:4])
    with pytest.raises(ValueError, match="twice in group 9"):
        bt.interpolate(bt.Sphere(), t.clamp_max(5), y, groups=groups)
