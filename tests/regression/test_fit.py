"""`fit` on simulated data."""

import math

import geoopt
import numpy as np
import pytest
import torch
from scipy.interpolate import make_lsq_spline
from scipy.optimize import least_squares
from torch.autograd import gradcheck
from zoo import (
    BASES,
    FLAT,
    FOREIGN,
    PLANAR,
    POSES,
    QUATERNIONS,
    ROTATIONS,
    SPATIAL,
    SPHERE,
    Case,
    angle,
    array,
    close,
    over,
    turn,
)

import bezier_torch as bt

LARGE = Case("kendall30", bt.Kendall(), (30, 3))


def noisy(case, *size, noise=0.1):
    t = torch.rand(*size)
    return t, case.move(case.spline(3, *size[:-1], step=0.3)(t), noise)


def slope(case, spline, objective):
    """The largest entry of the objective's Riemannian gradient, by autograd."""
    points = spline.control_points.clone().requires_grad_()
    options = {"closed": spline.closed, "continuity": spline.continuity, "knots": spline.knots}
    value = objective(bt.BezierSpline(case.manifold, points, spline.degrees, **options))
    return case.manifold.egrad2rgrad(points.detach(), torch.autograd.grad(value, points)[0]).abs().max()


@over([*BASES, LARGE, *FOREIGN])
@pytest.mark.parametrize(
    "options",
    [
        {"degrees": 0},
        {"degrees": (3, 2, 2)},
        {"degrees": (1, 2), "continuity": 0, "knots": [0, 0.4, 1]},
        {"degrees": (3, 3, 3), "closed": True, "domain": (0, 1.1)},
        {"degrees": (5, 5), "continuity": 2},
    ],
    ids=lambda options: str(options["degrees"]),
)
def test_fits_are_stationary(case, options):
    (t, y), weights = noisy(case, 2, 60, noise=0.05), 0.5 + torch.rand(2, 60)
    result = bt.fit(case.manifold, t, y, weights=weights, **options)

    def sse(spline):
        return (weights * case.manifold.dist(spline(t), y) ** 2).sum(1)

    assert not result.underdetermined.any()
    close(result.sse, sse(result.spline), 1e-7 if case in FOREIGN else 1e-11)
    assert slope(case, result.spline, lambda spline: sse(spline).sum()) < (1e-5 if case in FOREIGN else 1e-8)
    variance = (weights * case.manifold.dist(bt.frechet_mean(case.manifold, y, weights)[:, None], y) ** 2).sum(1)
    close(result.r2, 1 - result.sse / variance, 1e-6 if case in FOREIGN else 1e-10)


@over(BASES + FOREIGN)
def test_exact_data_are_recovered(case, dtype):
    spline, t = case.spline((3, 3)), torch.linspace(0, 2, 30)
    result = bt.fit(case.manifold, t, spline(t).to(dtype), (3, 3))
    assert result.spline.dtype == result.sse.dtype == dtype
    case.same(result.spline.control_points, spline.control_points, 1e-7 if dtype == torch.float64 else 1e-5)


def test_flat_fits_match_scipy(backend):
    t, y, weights = np.linspace(0, 1, 80), array(1e6 + torch.randn(80, 2)), array(torch.rand(80))
    expected = make_lsq_spline(t, y, [0] * 4 + [0.3, 0.3, 0.8, 0.8] + [1] * 4, w=weights**0.5)
    close(bt.fit(bt.Euclidean(), t, y, (3, 3, 3), weights=weights, knots=[0, 0.3, 0.8, 1]).spline(t), expected(t), 1e-8)


def test_huber_matches_scipy():
    t = np.linspace(0, 1, 50)
    y = t**2 + array(0.02 * torch.randn(50)) + 3 * (np.arange(50) % 9 == 0)
    basis = np.vander(t, 3)
    expected = least_squares(lambda c: basis @ c - y, np.zeros(3), loss="huber", f_scale=0.05, ftol=1e-15, gtol=1e-14).x
    close(
        bt.fit(bt.Euclidean(), t, y[:, None], 2, loss="huber", loss_scale=0.05).spline(t)[:, 0], basis @ expected, 1e-6
    )


@over([SPHERE, POSES, PLANAR, FOREIGN[0]])
def test_huber_and_smoothing_minimise_their_objective(case):
    t, y = noisy(case, 40, noise=0.03)
    y[::7] = case.move(y[::7], 0.6)
    result = bt.fit(case.manifold, t, y, (3, 3), domain=(0, 1), loss="huber", loss_scale=0.05, smoothing=0.1)
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(12))
    nodes, weights = torch.cat([nodes + 1, nodes + 3]) / 4, weights.repeat(2) / 2

    def objective(spline):
        distances, bends = case.manifold.dist(spline(t), y), spline.acceleration(nodes) / 4
        misfit = 2 * torch.nn.functional.huber_loss(distances, 0 * distances, reduction="sum", delta=0.05)
        return misfit + 0.1 * (weights * case.manifold.inner(spline(nodes), bends, bends, keepdim=True).flatten()).sum()

    assert slope(case, result.spline, objective) < 1e-5  # The fit's own quadrature has five nodes.


def test_ragged_equals_dense_and_masks_hide_nan():
    (t, y), order = noisy(SPHERE, 3, 20), torch.randperm(60)
    weights = (torch.arange(20) < torch.tensor([[20], [9], [14]])).double()
    dense = bt.fit(bt.Sphere(), t, y.masked_fill(weights[..., None] == 0, torch.nan), 3, weights=weights)
    kept = order[weights.flatten()[order] > 0]
    groups = np.array(["a", "b", "c"])[kept.cpu() // 20]
    ragged = bt.fit(bt.Sphere(), array(t.flatten()[kept]), array(y.flatten(0, 1)[kept]), 3, groups=groups)
    assert list(ragged.labels) == ["a", "b", "c"]
    close(ragged.spline(t.flatten()[kept], index=ragged.index), dense.spline(t).flatten(0, 1)[kept], 1e-9)


def test_unsorted_and_repeated_times(backend):
    result = bt.fit(bt.SO3(), [1, 0, 1, 0], turn(0.9, -0.1, 0.7, 0.3), 1)
    close(angle(result.spline.control_points), [0.1, 0.8], 1e-10)
    close(result.sse, 0.1, 1e-12)


def test_a_gap_in_the_data(backend):
    t = [0, 0.5, 1, 3, 3.5, 4]
    with pytest.warns(bt.UnderdeterminedWarning, match="smoothing"):
        result = bt.fit(bt.SO3(), t, turn(*(0.1 * time for time in t)), (1, 1, 1, 1), continuity=0)
    assert result.underdetermined
    close(angle(result.spline.control_points), [0, 0.1, 0.2, 0.3, 0.4], 1e-8)


@over([SPHERE, FLAT, POSES, SPATIAL, LARGE, FOREIGN[0]])
def test_too_few_times_give_the_simplest_curve(case):
    y = case.walk(2)
    with pytest.warns(bt.UnderdeterminedWarning):
        result = bt.fit(case.manifold, [7.0, 0, 1], y[[0, 0, 1]], (3, 3), groups=[0, 1, 1])
    close(result.spline.knots, [[7, 8, 9], [0, 0.5, 1]], 0)
    close(result.r2, 1, 1e-10)
    case.same(result.spline[0](8.5), y[0], 1e-6)
    case.same(result.spline[1](0.3), bt.de_casteljau(case.manifold, y, 0.3), 1e-6)


def test_fits_far_from_any_tangent_space(backend):
    t = torch.linspace(0, 1, 300)
    circling = bt.io.from_latlon(20 * (9 * t).sin(), 900 * t)
    assert bt.fit(bt.Sphere(), t, circling, (3,) * 12).sse < 1e-3
    assert bt.fit(bt.SO3(), t, turn(*(60 * t).tolist()), (3,) * 16).sse < 1e-15
    assert bt.fit(bt.Sphere(), t, bt.io.from_latlon(0, 360 * t), (3, 3, 3), closed=True, domain=(0, 1)).sse < 1e-15


def test_a_hard_curve_is_flagged_and_spoils_no_other(backend):
    t = torch.linspace(0, 1, 100)
    y = torch.stack([turn(*(speed * t).tolist()) for speed in (1, 14)])
    with pytest.warns(bt.ConvergenceWarning, match=r"curve\[1\].*more segments"):
        result = bt.fit(bt.SO3(), t, y, 3)
    assert result.converged.tolist() == [True, False]
    close(result.spline[0](t), y[0], 1e-10)


@pytest.mark.parametrize(
    ("case", "options"),
    [(case, {}) for case in (SPHERE, ROTATIONS, PLANAR, SPATIAL, POSES, FLAT, FOREIGN[0])]
    + [(case, {"smoothing": 0.1, "loss": "huber", "loss_scale": 0.15}) for case in (SPHERE, PLANAR, POSES)],
)
def test_gradcheck(case, options):
    t, y = noisy(case, 2, 12, noise=0.2)

    def outputs(y, weights):
        result = bt.fit(case.manifold, t, y, (3, 2), weights=weights, **options)
        return torch.cat([result.spline(t).flatten(), result.sse, result.r2])

    inputs = y.requires_grad_(), (0.5 + torch.rand(2, 12)).requires_grad_()
    assert gradcheck(outputs, inputs, eps=1e-5, fast_mode=True, check_undefined_grad=False)


@over([SPHERE, QUATERNIONS, ROTATIONS, Case("kendall", bt.Kendall(), (3, 2)), FLAT])
def test_sigma_recovers_the_truth(case):
    # Rejection from uniform points gives the model's own density, with no use of the volume element.
    sigma, x = 0.45 if case.name == "kendall" else 0.9, case.point()
    if case is FLAT:
        y = x + sigma * torch.randn(40000, 3)
    else:
        y = case.point(200000)
        y = y[torch.rand(len(y)) < (-case.manifold.dist2(x, y) / (2 * sigma**2)).exp()]
    close(bt.fit(case.manifold, torch.zeros(len(y)), y, 0).sigma() / sigma, 1, 0.015)


@over([SPHERE, ROTATIONS, SPATIAL])
def test_gradients_match_those_of_the_reference(case):
    (t, y), gradients = noisy(case, 2, 12, noise=0.2), []
    for name in ("native", "reference"):
        with bt.backend(name):
            points = bt.fit(case.manifold, t, y.requires_grad_(), 3).spline.control_points
            gradients += torch.autograd.grad(points.sin().sum(), y)
    close(*gradients, 1e-8)


def test_riemannian_adam_reaches_the_same_optimum():
    t, y = noisy(SPHERE, 30, noise=0.05)
    best = bt.fit(bt.Sphere(), t, y, 3, domain=(0, 1))
    points = geoopt.ManifoldParameter(y[:4].clone(), manifold=bt.Sphere())
    spline, optimizer = (
        bt.BezierSpline(bt.Sphere(), points, 3),
        geoopt.optim.RiemannianAdam([points], lr=0.03, amsgrad=True),
    )
    for _ in range(1000):
        optimizer.zero_grad()
        bt.Sphere().dist(spline(t), y).square().sum().backward()
        optimizer.step()
    close(points, best.spline.control_points, 1e-6)


def test_chunks_and_memory_maps_change_nothing(tmp_path, monkeypatch, capsys):
    t, y = noisy(SPHERE, 50, 12)
    expected = bt.fit(bt.Sphere(), t, y, 2)
    np.save(tmp_path / "y.npy", array(y))
    monkeypatch.setattr("bezier_torch.regression.fit._CHUNK", 300)
    result = bt.fit(bt.Sphere(), array(t), np.load(tmp_path / "y.npy", mmap_mode="r"), 2, progress=True)
    close(result.spline(array(t)), expected.spline(t), 1e-10)
    assert "50/50" in capsys.readouterr().err


def test_no_curves():
    assert bt.fit(bt.Sphere(), torch.rand(5), torch.zeros(0, 5, 3), 3).spline(torch.rand(2)).shape == (0, 2, 3)


def with_entry(tensor, value):
    return tensor.index_put((torch.tensor(1), torch.tensor(7)), torch.tensor(value))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, y: {"y": with_entry(y, math.nan)}, r"y\[1, 7\] holds NaN"),
        (lambda t, y: {"y": with_entry(y, [0.0, 0, 6371])}, r"y\[1, 7\] has norm 6371.*projx"),
        (lambda t, y: {"t": with_entry(t, math.inf)}, r"t\[1, 7\] is inf"),
        (lambda t, y: {"weights": with_entry(t, -1.0)}, r"weights\[1, 7\] is -1"),
        (lambda t, y: {"weights": t * torch.tensor([[1], [0]])}, r"no samples .* curve\[1\]"),
        (lambda t, y: {"t": t[:, :9]}, r"\(2, 9\).*10 samples"),
        (lambda t, y: {"closed": True}, "domain"),
        (lambda t, y: {"domain": (1, 0)}, "domain"),
        (lambda t, y: {"loss": "l1"}, "huber"),
        (lambda t, y: {"smoothing": -1}, "smoothing"),
    ],
)
def test_errors_name_the_cause(change, message):
    t, y = noisy(SPHERE, 2, 10)
    with pytest.raises(ValueError, match=message):
        bt.fit(bt.Sphere(), **{"t": t, "y": y, "degrees": 3, **change(t, y)})


def test_an_optimum_near_the_antipode_is_not_given_up():
    t = torch.linspace(0, 1, 20)
    angles = 0.99 * torch.pi * t
    y = bt.Sphere().projx(torch.stack([angles.cos(), angles.sin(), 0 * t], -1) + 0.02 * torch.randn(100, 20, 3))
    with pytest.warns(bt.ConvergenceWarning):
        result = bt.fit(bt.Sphere(), t, y, 1)
    assert (bt.Sphere().dist(*result.spline.control_points[~result.converged].unbind(1)) > 0.998 * torch.pi).all()


def test_a_hopeless_huber_fit_stops_soon():
    t = torch.rand(40, 12)
    with pytest.warns(bt.ConvergenceWarning):
        result = bt.fit(bt.Sphere(), t, SPHERE.point(40, 12), (3, 3), loss="huber", loss_scale=1e-4)
    assert result.iterations[~result.converged].median() < 1500
