"""Extreme values of an option give its limit, and no argument is silently ignored."""

import math

import geoopt
import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from zoo import FLAT, FOREIGN, MATRICES, PLANAR, POSES, ROTATIONS, SPATIAL, SPHERE, angle, array, close, over, turn

import bezier_torch as bt


def noisy_line(case, count=60):
    t = torch.linspace(0, 1, count)
    return t, case.move(bt.de_casteljau(case.manifold, case.walk(2, step=0.8), t), 0.1)


@pytest.mark.filterwarnings("error")
@over([FLAT, SPHERE, ROTATIONS, PLANAR, SPATIAL, POSES, MATRICES, FOREIGN[0]])
@pytest.mark.parametrize(
    "options",
    [
        {"degrees": 3, "smoothing": 1e18},
        {"degrees": (3,) * 5, "smoothing": 1e13},
        {"degrees": (3, 2, 4), "smoothing": 1e300, "knots": [0, 0.3, 0.31, 1]},
        {"degrees": (3,) * 3, "smoothing": math.inf, "knots": [0, 0.5, 0.50001, 1]},
        {"degrees": (5, 5), "smoothing": 1e18, "continuity": 2},
    ],
    ids=lambda options: str(options["degrees"]),
)
def test_endless_smoothing_gives_the_best_geodesic(case, options):
    t, y = noisy_line(case)
    case.same(bt.fit(case.manifold, t, y, **options).spline(t), bt.fit(case.manifold, t, y, 1).spline(t), 1e-7)


@pytest.mark.filterwarnings("error")
def test_the_limit_of_smoothing_may_wind_close_or_kink(backend):
    t, noise = torch.linspace(0, 8, 200), 0.05 * torch.randn(200)
    y = turn(*(2 * t + noise).tolist())
    line = np.polyval(np.polyfit(array(t), array(2 * t + noise), 1), array(t))
    close(bt.fit(bt.SO3(), t, y, (3,) * 40, smoothing=1e18).spline(t), turn(*line), 1e-6)
    kinked = bt.fit(bt.SO3(), t, y, (3,) * 8, continuity=0, smoothing=1e18)
    close(kinked.spline(t), bt.fit(bt.SO3(), t, y, (1,) * 8, continuity=0).spline(t), 1e-7)
    loop = bt.fit(bt.SO3(), t, turn(*(t.sin() + noise).tolist()), (3,) * 4, closed=True, domain=(0, 8), smoothing=1e18)
    close(angle(loop.spline(t)), (t.sin() + noise).mean(), 1e-7)


def test_smoothing_approaches_its_limit_steadily():
    t, y = noisy_line(SPHERE)
    limit = bt.fit(bt.Sphere(), t, y, 1).spline(t)
    gaps = [(bt.fit(bt.Sphere(), t, y, (3,) * 4, smoothing=10.0**k).spline(t) - limit).norm() for k in range(4, 10)]
    close(torch.stack(gaps).log10().diff(), -1, 0.01)


@over([FLAT, SPHERE])
def test_gradients_reach_the_limit_of_smoothing(case):
    t, y = noisy_line(case, 20)
    stiff, straight = (
        bt.fit(case.manifold, t, y.requires_grad_(), **each)
        for each in ({"degrees": (3, 3), "smoothing": 1e18}, {"degrees": 1})
    )
    close(*(torch.autograd.grad(each.spline(0.3).sum(), y)[0] for each in (stiff, straight)), 1e-5)


def test_smoothing_beyond_float64_is_flagged():
    t, y = noisy_line(FLAT, 4000)
    with pytest.warns(bt.ConvergenceWarning, match="fewer give the same curve"):
        assert not bt.fit(bt.Euclidean(), t, y, (3,) * 2000, smoothing=1e18).converged


@pytest.mark.filterwarnings("error")
@over([FLAT, SPHERE, PLANAR])
def test_vanishing_and_enormous_options(case):
    t, y = noisy_line(case)
    expected, ones = bt.fit(case.manifold, t, y, 3), torch.ones(60)
    for options in (
        {"smoothing": 1e-300},
        {"loss": "huber", "loss_scale": 1e300},
        {"loss": "huber", "loss_scale": math.inf},
    ):
        case.same(bt.fit(case.manifold, t, y, 3, **options).spline(t), expected.spline(t), 1e-9)
    for weight in (1e-300, 1e300):
        result = bt.fit(case.manifold, t, y, 3, weights=weight * ones)
        case.same(result.spline(t), expected.spline(t), 1e-9)
        close(torch.stack([result.sse / weight, result.r2]), torch.stack([expected.sse, expected.r2]), 1e-9)
    case.same(bt.frechet_mean(case.manifold, y, 1e308 * ones), bt.frechet_mean(case.manifold, y), 1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pins", [{0: 1e9}, {25: 1e18}, {0: 1e30}, {25: 1e200}, {5: 1e30, 25: 1e15}], ids=str)
def test_enormous_weights_pin_the_curve(pins):
    t, values, weights, places = torch.linspace(0, 1, 60), 0.1 * torch.randn(60), torch.ones(60), list(pins)
    weights[places], basis = torch.tensor(list(pins.values())), torch.vander(t, 4)
    zeros = torch.zeros(len(pins), len(pins))
    system = torch.cat([torch.cat([basis.T @ basis, basis[places].T], 1), torch.cat([basis[places], zeros], 1)])
    hat = basis @ torch.linalg.solve(system, torch.cat([basis.T, torch.eye(60)[places]]))[:4]
    tolerance = 1e-7 if len(pins) == 1 else 1e-4  # Three levels of weight share float64's digits.
    line = bt.fit(bt.Euclidean(), t, values.requires_grad_()[:, None], 3, weights=weights)
    close(line.spline(t)[:, 0], hat @ values, tolerance)
    close(torch.autograd.grad(line.spline(t[40]), values)[0], hat[40], 100 * tolerance)
    turns = bt.fit(bt.SO3(), t, turn(*values.tolist()), 3, weights=weights)
    close(angle(turns.spline(t)), hat @ values, tolerance)
    sse = (hat @ values - values).square().sum()
    close(torch.stack([line.sse, turns.sse]), sse, 10 * tolerance)
    close(1 - turns.r2, sse / (weights * (values - values[places[0]]).square()).sum(), 10 * tolerance)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-9, 1e-18, 1e-300])
def test_a_vanishing_huber_scale_gives_least_distances(scale):
    t, values = np.linspace(0, 1, 41), array(0.1 * torch.randn(41))
    basis, slack = np.vander(t, 3), np.eye(41)
    bounds = [(None, None)] * 3 + [(0, None)] * 82
    best = linprog([0] * 3 + [1] * 82, A_eq=np.hstack([basis, slack, -slack]), b_eq=values, bounds=bounds).x[:3]
    options = {"loss": "huber", "loss_scale": scale}
    close(bt.fit(bt.Euclidean(), t, values[:, None], 2, **options).spline(t)[:, 0], basis @ best, 1e-6)
    close(angle(bt.fit(bt.SO3(), t, turn(*values), 2, **options).spline(t)), basis @ best, 1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: bt.SPD(metrik="affine"),
        lambda: bt.Sphere(radius=6371),
        lambda: bt.Euclidean(ndim=2),
        lambda: bt.SO3(n=3),
        lambda: bt.Kendall(dimension=3),
        lambda: bt.UnitQuaternions(scalar_first=True),
        lambda: bt.SE3(weight=2),
        lambda: bt.nn.SplineFit(bt.Sphere(), 3, smooth=1),
        lambda: bt.cross_validate(bt.Sphere(), *noisy_line(SPHERE), [1], smooth=1),
    ],
)
def test_an_argument_that_does_not_exist_raises(call):
    with pytest.raises(TypeError, match="argument"):
        call()


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("loss_scale", lambda t, y: bt.fit(bt.Sphere(), t, y, 3, loss_scale=0.1)),
        ("loss_scale", lambda t, y: bt.cross_validate(bt.Sphere(), t, y, [1], loss_scale=0.1)),
        ("smoothing", lambda t, y: bt.fit(bt.Sphere(), t, y, (1, 1), continuity=0, smoothing=1)),
        ("smoothing", lambda t, y: bt.cross_validate(bt.Sphere(), t, y, [0, 1], smoothing=1)),
        ("steps", lambda t, y: bt.fit_hierarchical(bt.Sphere(), t, y[None], 3, domain="each", steps=8)),
        ("generator", lambda t, y: bt.two_sample_test(bt.Sphere(), y, y, "hotelling", 0, None, torch.Generator())),
        ("seed", lambda t, y: bt.Sphere().origin(3, seed=1)),
        ("instruction_set", lambda t, y: bt.backend("reference", instruction_set="baseline")(y.sum)()),
        ("scalar_first", lambda t, y: bt.plot.frames(ROTATIONS.spline(3), scalar_first=False)),
        ("at", lambda t, y: bt.plot.modes(bt.pga(bt.Sphere(), y), at=0.5)),
    ],
)
def test_an_argument_without_effect_warns(name, call):
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        call(*noisy_line(SPHERE))


@pytest.mark.filterwarnings("error")
def test_smoothing_some_candidates_is_an_effect():
    assert bt.cross_validate(bt.Sphere(), *noisy_line(SPHERE), [1, 3], smoothing=1).isfinite().all()


@pytest.mark.parametrize(
    ("case", "base"), [(SPHERE, geoopt.Sphere()), (ROTATIONS, bt.SO3()), (FOREIGN[0], FOREIGN[0].manifold)]
)
def test_geoopt_s_scaled_manifolds(case, base):
    (t, y), scaled = noisy_line(case), geoopt.Scaled(base, 2)
    ours = bt.fit(scaled, t, y, 3, smoothing=0.1, loss="huber", loss_scale=0.22)
    plain = bt.fit(case.manifold, t, y, 3, smoothing=0.1, loss="huber", loss_scale=0.11)
    close(ours.spline(t), plain.spline(t), 1e-7)
    close(ours.sse, scaled.dist(ours.spline(t), y).square().sum(), 1e-7)
    close(ours.spline.length(), 2 * plain.spline.length(), 1e-7)
    close(ours.sigma(), 2 * plain.sigma(), 1e-7)
    close(scaled.expmap(ours.spline(t), 1e-4 * ours.spline.velocity(t)), ours.spline(t + 1e-4), 1e-6)
    close(bt.pga(scaled, y).variances, 4 * bt.pga(case.manifold, y).variances, 1e-7)
    close(bt.interpolate(scaled, t[::9], y[::9])(t), bt.interpolate(case.manifold, t[::9], y[::9])(t), 1e-7)


@pytest.mark.parametrize("shape", [(), (2,), (2, 3)])
def test_geoopt_s_flat_space_of_any_shape(shape):
    t, y, flat = torch.linspace(0, 1, 30), 1e3 * torch.randn(30, *shape), geoopt.Euclidean(len(shape))
    rows = y.reshape(30, -1)
    result = bt.fit(flat, t, y.requires_grad_(), 3)
    basis = np.vander(array(t), 4)
    hat = basis @ np.linalg.pinv(basis)
    close(result.spline(t).reshape(30, -1), hat @ array(rows), 1e-8)
    close(torch.autograd.grad(result.spline(t[4]).sum(), y)[0].reshape(30, -1)[:, 0], hat[4], 1e-9)
    close(result.sigma(), (result.sse / y.numel()).sqrt(), 1e-9)
    close(bt.frechet_mean(flat, y), y.mean(0), 1e-9)
    close(bt.pga(flat, y).variances.sum(), rows.var(0, correction=0).sum(), 1e-6)
    close(bt.interpolate(flat, t, y)(t), y, 1e-9)
    assert bt.two_sample_test(flat, y[:15], y[15:] + 1e4, permutations=9).pvalue == 0.1
    assert bt.nn.SplineHead(4, flat, shape, 3)(torch.randn(5, 4), t).shape == (5, 30, *shape)


@pytest.mark.parametrize("weight", [1e8, 1e14])
@pytest.mark.parametrize("segments", [2, 8])
def test_an_enormous_weight_under_infinite_smoothing_gives_the_geodesic_through_that_sample(weight, segments):
    t = torch.linspace(0, 1, 100)
    y, weights = bt.Sphere().projx(torch.stack([t.cos(), t.sin(), 0.3 * (6 * t).sin()], -1)), torch.ones(100)
    weights[33] = weight
    fit = bt.fit(bt.Sphere(), t, y, (3,) * segments, weights=weights, smoothing=math.inf)
    close(fit.spline(t), bt.fit(bt.Sphere(), t, y, 1, weights=weights).spline(t), 3e-5)  # the manual's limit
