import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import shared_data
import torch
from zoo import Case, array, close

import bezier_torch as bt

SPD = bt.SPD(metric="affine")
sizes = pytest.mark.parametrize("size", [2, 3, 5])


@sizes
def test_against_scipy(size, backend):
    x, y = Case("", SPD, (size, size)).point(2)
    close(SPD.dist2(x, y), (np.log(scipy.linalg.eigvalsh(array(y), array(x))) ** 2).sum(), 1e-12)
    expected = array(x) @ scipy.linalg.fractional_matrix_power(np.linalg.solve(array(x), array(y)), 0.3).real
    close(bt.de_casteljau(SPD, torch.stack([x, y]), 0.3), expected, 1e-12)


@sizes
def test_mixing_the_channels_commutes_with_curves(size, backend):
    spline, t = Case("", SPD, (size, size)).spline((3, 3), step=0.6), 2 * torch.rand(9)
    mix = torch.randn(size, size) * torch.logspace(-6, 0, size).unsqueeze(1)
    mixed, back = bt.BezierSpline(SPD, mix @ spline.control_points @ mix.T, (3, 3)), mix.inverse()
    for ours, theirs in zip(mixed.derivatives(t), spline.derivatives(t)):
        close(back @ ours @ back.T, theirs, 1e-8)


@sizes
def test_commuting_matrices_give_the_log_euclidean_curve(size, backend):
    axes, t = torch.linalg.qr(torch.randn(size, size)).Q, torch.rand(9)
    points = axes @ torch.diag_embed(torch.rand(4, size) + 0.1) @ axes.T
    for ours, flat in zip(*(bt.BezierSpline(each, points, 3).derivatives(t) for each in (SPD, bt.SPD()))):
        close(ours, flat, 1e-11)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_derivatives_at_repeated_eigenvalues(size, backend):
    points, t = torch.eye(size) * torch.tensor([1.0, 1.0, 4.0])[:, None, None], torch.tensor([0.0, 0.4])

    def motion(own, t):
        spline = bt.BezierSpline(SPD, own, 2)
        return *spline.derivatives(t), spline.dist2(t, points[0])

    assert torch.autograd.gradcheck(motion, (points.clone().requires_grad_(), t.requires_grad_()), fast_mode=True)
    end = points[2].clone().requires_grad_()
    close(torch.autograd.grad(bt.de_casteljau(SPD, torch.stack([points[0], end]), 0.5).sum(), end)[0], 0.25, 1e-14)


def test_a_mean_on_which_unit_steps_oscillate(backend):
    x = torch.tensor([[[100, 0], [0, 0.01]], [[50.005, 49.995], [49.995, 50.005]]])
    close(bt.frechet_mean(SPD, x), [[2.120754913, 0.706824052], [0.706824052, 0.707106809]], 1e-8)


def covariances(first, count):
    signals = torch.tensor(pd.read_csv(shared_data.path("covariances/fmri.csv")).to_numpy())
    y = torch.stack([window.cov() for window in signals[:, first : first + count].unfold(0, 40, 5)])
    return torch.linspace(0, 3, len(y)), y


def is_stationary(spline, t, y):
    points = spline.control_points.clone().requires_grad_()
    moved = bt.BezierSpline(SPD, points, spline.degrees, continuity=spline.continuity)
    gradient = SPD.egrad2rgrad(points, torch.autograd.grad(moved.dist2(t, y).sum(), points)[0])
    return SPD.norm(points, gradient).max() < 1e-6


def test_brain_signals():
    (t, y), mix = covariances(3, 10), torch.randn(10, 10) * torch.logspace(0, 3, 10)
    plain, mixed = (bt.fit(SPD, t, each, (3, 3, 3)) for each in (y, mix @ y @ mix.T))
    assert plain.converged and mixed.converged and plain.iterations < 50
    assert is_stationary(plain.spline, t, y)
    close(mixed.sse / plain.sse, 1, 1e-6)


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize(("degrees", "continuity"), [((3, 2, 3), 1), ((5, 5, 5), 2)])
def test_fits_of_wide_data_are_stationary(count, degrees, continuity):
    t, y = covariances(5, count)
    fit = bt.fit(SPD, t, y, degrees, continuity=continuity)
    assert fit.converged and is_stationary(fit.spline, t, y)


def test_the_solvers_derivatives_are_autograds():
    x, y = (each.clone().requires_grad_() for each in Case("", SPD, (4, 4)).point(2, 3))
    t, moves, exact = torch.tensor([0.3, 0.0, 2.0]).view(3, 1, 1), torch.randn(2, 3, 4, 4), SPD.geometry
    moves, linearised = moves + moves.mT, exact.solver_hints.perturbation
    for name, given in (("geodesic", (t,)), ("log", ())):
        expected = torch.func.jvp(lambda *ends: getattr(exact, name)(*given, *ends), (x, y), tuple(moves))  # noqa: B023
        stacks = linearised.stack(torch.stack([x, y]).detach(), moves.unsqueeze(2), 1.0)
        values = getattr(linearised.geometry, name)(*(each.unsqueeze(1) for each in given), *stacks)
        close(torch.cat([values[:, :1], linearised.changes(values, 1.0)], 1), torch.stack(expected, 1), 1e-9)

    def gradients(space):
        total = (space.geodesic(t, x, y) * moves[0]).sum() + space.dist2(x, y).sum()
        return torch.stack(torch.autograd.grad(total, (x, y)))

    close(gradients(exact.first_order), gradients(exact), 1e-9)
