"""`interpolate`, `frechet_mean`, `cross_validate` and `normalize`."""

import geoopt
import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from torch.autograd import gradcheck
from zoo import BASES, FOREIGN, PLANAR, POSES, ROTATIONS, SPATIAL, SPHERE, array, close, over, turn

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


@over(BASES + FOREIGN)
def test_the_mean_balances_its_logarithms(case, backend):
    x, weights = case.move(case.point(2, 1).expand(2, 9, *case.shape), 0.6), torch.rand(2, 9)
    logs = case.manifold.logmap(bt.frechet_mean(case.manifold, x, weights)[:, None], x)
    close(weights[:, None] @ logs.flatten(2), 0, 1e-9)


@over([*BASES, FOREIGN[0]])
def test_gradcheck_of_the_mean(case):
    inputs = case.walk(2, 4).requires_grad_(), (0.5 + torch.rand(2, 4)).requires_grad_()
    assert gradcheck(lambda x, weights: bt.frechet_mean(case.manifold, x, weights), inputs, fast_mode=True)


def test_a_mean_where_unit_steps_oscillate():
    x = torch.tensor([[[100, 0], [0, 0.01]], [[50.005, 49.995], [49.995, 50.005]]])
    expected = [[2.120754913, 0.706824052], [0.706824052, 0.707106809]]
    close(bt.frechet_mean(geoopt.SymmetricPositiveDefinite(), x), expected, 2e-9)


def test_cross_validation_matches_a_loop():
    t, y = np.linspace(0, 1, 23), array(torch.randn(23))
    errors = np.zeros(2)
    for fold in range(4):
        held = np.arange(23) % 4 == fold
        errors += [((np.polyval(np.polyfit(t[~held], y[~held], k), t) - y)[held] ** 2).sum() / 23 for k in (1, 3)]
    close(bt.cross_validate(bt.Euclidean(), t, y[:, None], [1, 3], folds=4), errors, 1e-10)


def test_cross_validation_finds_the_true_degree():
    t, groups = torch.rand(600), torch.arange(600) % 20
    y = SPHERE.move(SPHERE.spline(2, 20, step=0.5)(t, index=groups), 0.02)
    assert bt.cross_validate(bt.Sphere(), t, y, [1, 2, 5, (3, 3)], groups=groups).argmin() == 1


@over([SPHERE, ROTATIONS, PLANAR, SPATIAL, POSES])
def test_normalize_carries_residuals_along_the_spline(case):
    spline, t = case.spline((3, 3), 2, step=0.3), 2 * torch.rand(5)
    v = case.tangent(spline(1.0), 0.2)
    y = case.manifold.expmap(spline(t), spline.transport(v, 1.0, t))
    expected = case.manifold.expmap(spline(1.0), v)
    case.same(bt.normalize(spline, t, y, 1.0), expected[:, None].expand_as(y), 1e-9)
    index = torch.tensor([1, 0, 0, 1, 1])
    case.same(bt.normalize(spline, t, y[index, torch.arange(5)], 1.0, index=index), expected[index], 1e-9)
