"""Automatic smoothing, degrees of freedom, radii and random splines."""

import copy
import pickle

import numpy as np
import pytest
import simulations
import torch
from scipy import stats
from zoo import BASES, FOREIGN, SPHERE, Case, close, over

import bezier_torch as bt

worlds = pytest.mark.parametrize("world", simulations.WORLDS.values(), ids=simulations.WORLDS)
LINE = bt.Euclidean()
LAYOUTS = [
    {"degrees": 3},
    {"degrees": (3,) * 5, "smoothing": 0.1},
    {"degrees": (2,) * 4, "smoothing": 0.01},
    {"degrees": (1, 3, 2), "continuity": 0},
    {"degrees": (5, 5, 6), "continuity": 2, "smoothing": 1e-3},
    {"degrees": (3,) * 6, "closed": True, "domain": (0, 1), "smoothing": 0.1},
    {"degrees": (3,) * 3, "knots": [0, 0.2, 0.7, 1], "smoothing": 0.3},
    {"degrees": (3,) * 3, "start": (torch.zeros(1), torch.zeros(1)), "end": (torch.zeros(1),), "smoothing": 0.1},
]


def test_a_polynomial_has_the_textbook_intervals():
    t, later, y = torch.rand(15), torch.linspace(-0.2, 1.2, 7), torch.randn(15, 1)
    design, rows = (np.vander(each.numpy(force=True), 3) for each in (t, later))
    leverages, fit = np.diag(rows @ np.linalg.inv(design.T @ design) @ rows.T), bt.fit(LINE, t, y, 2)
    scale = stats.t.ppf(0.95, 12) * np.sqrt(np.linalg.lstsq(design, y.numpy(force=True))[1][0] / 12)
    close(fit.radius(later, 0.9), scale * np.sqrt(leverages), 1e-9)
    close(fit.radius(later, 0.9, prediction=True), scale * np.sqrt(1 + leverages), 1e-9)
    assert (fit.dof, fit.smoothing) == (3, 0)


@pytest.mark.parametrize("options", LAYOUTS)
def test_dof_and_radius_follow_from_the_hat_matrix(options):
    t, weights = torch.rand(40), 0.5 + torch.rand(40)
    hat = bt.fit(LINE, t, torch.eye(40)[..., None], weights=weights, **options).spline(t)[..., 0]
    fit = bt.fit(LINE, t, torch.randn(40, 1), weights=weights, **options)
    close(fit.dof, hat.trace(), 1e-7)
    freedom = float(40 - hat.trace())
    expected = stats.t.ppf(0.975, freedom) * (fit.sse / freedom * hat.diagonal().clamp_min(0) / weights).sqrt()
    close(fit.radius(t), expected, 1e-7)
    spread = fit.sample(4000)(t)[..., 0].std(0)
    close(spread * stats.t.ppf(0.975, freedom), expected, 0.06 * float(expected.max()))


@worlds
@pytest.mark.parametrize("ratio", [1, 10])
def test_coverage(world, ratio):
    confidence, prediction, sampled = simulations.coverages(world, 300, ratio)
    close([confidence, prediction], 0.95, 0.02)
    close(sampled, 0.95, 0.03)  # from fewer curves, and without Student's allowance for the noise's estimate


@worlds
def test_automatic_smoothing_is_nearly_the_best(world):
    assert simulations.smoothing_loss(world, 6, 5) < 1.2


def test_automatic_smoothing_is_each_curves_own_and_can_be_given_back():
    t = torch.linspace(0, 1, 100)
    y = torch.stack([t, (3 * t).sin(), (20 * t).sin()])[..., None] + 0.05 * torch.randn(3, 100, 1)
    fit = bt.fit(LINE, t, y, (3,) * 12, smoothing="auto")
    assert fit.dof[0] < 3.5 < fit.dof[1] < 9 < fit.dof[2]
    close(bt.fit(LINE, t, y, (3,) * 12, smoothing=fit.smoothing).spline(t), fit.spline(t), 1e-9)
    close(bt.fit(LINE, t, y[1], (3,) * 12, smoothing="auto").smoothing / fit.smoothing[1], 1, 1e-6)
    heavy = bt.fit(LINE, 50 * t, 1e3 * y, (3,) * 12, smoothing="auto", weights=torch.full((100,), 7.0))
    close(heavy.dof, fit.dof, 1e-4)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_automatic_smoothing_of_very_few_samples(count, recwarn):
    t, y = torch.linspace(0, 1, count), SPHERE.walk(count, step=0.1)
    fit = bt.fit(bt.Sphere(), t, y, (3, 3), smoothing="auto")
    assert fit.converged
    assert fit.dof <= count + 1e-6
    assert len(recwarn) == (count == 1)


def test_automatic_smoothing_and_radii_resist_outliers():
    world = simulations.WORLDS["S²"]
    t, truth, y = simulations.wavy_tracks(world, 40)
    y[:, 5::20] = SPHERE.move(y[:, 5::20], 1.0)
    fit = bt.fit(world.manifold, t, y, (3,) * 15, smoothing="auto", loss="huber", loss_scale=0.1)
    assert world.rms(fit.spline(t), truth) < 0.03
    close((world.manifold.dist(fit.spline(t), truth) <= fit.radius(t)).double().mean(), 0.95, 0.04)


@pytest.mark.parametrize("scale", [0.1, 0.05])
def test_hubers_radius_where_one_direction_is_noisier(scale):
    t, y = torch.linspace(0, 1, 400), torch.tensor([0.01, 0.1]) * torch.randn(500, 400, 2)
    fit = bt.fit(LINE, t, y, 3, loss="huber", loss_scale=scale)
    close((fit.spline(t).norm(dim=-1) <= fit.radius(t)).double().mean(), 0.95, 0.02)


@over([*BASES, FOREIGN[0], Case("kendall40", bt.Kendall(), (40, 3))])
def test_every_manifold(case):
    t, truth = torch.linspace(0, 2, 30), case.spline((3, 3), step=0.1)
    fit = bt.fit(case.manifold, t, case.move(truth(t), 0.01), (3, 3), smoothing="auto")
    assert 2 < fit.dof <= 6
    assert (case.manifold.dist2(fit.spline(t), truth(t)).sqrt() <= fit.radius(t, 0.999)).double().mean() > 0.9
    drawn = case.manifold.dist2(fit.sample(200)(t), fit.spline(t)).sqrt()
    close((drawn <= fit.radius(t, 0.5)).double().mean(), 0.5, 0.1)


def test_where_the_data_say_nothing_the_radius_is_infinite():
    t = torch.cat([torch.linspace(0, 0.9, 20), torch.linspace(3.1, 4, 20)])
    with pytest.warns(bt.UnderdeterminedWarning):
        fit = bt.fit(bt.Sphere(), t, SPHERE.cloud(40), (3,) * 4)
    assert fit.radius([0.5, 1.5, 2.0, 2.5, 3.5]).isinf().tolist() == [False, True, True, True, False]
    close(fit.dof, 8, 1e-4)
    with pytest.warns(bt.UnderdeterminedWarning, match="vary too little"):
        assert fit.sample(3).control_points.isfinite().all()
    assert bt.fit(bt.Sphere(), torch.arange(4.0), SPHERE.walk(4), 3).radius(1.0).isinf()


def test_shapes_groups_and_dates():
    t, y = torch.rand(2, 3, 20), SPHERE.cloud(120).view(2, 3, 20, 3)
    dense = bt.fit(bt.Sphere(), t, y.float(), 3)
    assert (dense.radius(0.5).shape, dense.radius(t[0, 0]).shape, dense.radius([]).shape) == (
        (2, 3),
        (2, 3, 20),
        (2, 3, 0),
    )
    assert (dense.sample(4).batch_shape, dense.sample(0).batch_shape) == ((4, 2, 3), (0, 2, 3))
    assert dense.radius(t).dtype == dense.dof.dtype == dense.sample(1).dtype == torch.float32
    dates = np.datetime64("2020-01-01", "ns") + t.flatten().numpy(force=True) * np.timedelta64(10**15, "ns")
    ragged = bt.fit(bt.Sphere(), dates, y.flatten(0, 2), 3, groups=np.arange(6).repeat(20))
    close(ragged.radius(dates, index=ragged.index), dense.radius(t).flatten(), 1e-5)
    first, second = (ragged.sample(2, torch.Generator().manual_seed(1))(dates[:3]) for _ in range(2))
    close(first, second, 0)
    nothing = bt.fit(bt.Sphere(), t[0, :0], y[0, :0], 3, smoothing="auto")
    assert (nothing.dof.shape, nothing.radius(t[0, 0]).shape, nothing.sample(2).batch_shape) == ((0,), (0, 20), (2, 0))


def test_a_result_can_be_copied_and_notices_reused_arrays():
    t, y = torch.rand(20), SPHERE.cloud(20).requires_grad_()
    fit = bt.fit(bt.Sphere(), t, y.detach(), 3, smoothing=0.1)
    copies = copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))
    tracked = bt.fit(bt.Sphere(), t, y, 3, smoothing=0.1).radius(t)
    y.detach().copy_(y.flip(0))
    for other in copies:
        close(other.radius(t), tracked, 1e-9)
    with pytest.raises(ValueError, match="changed in place"):
        fit.radius(t)


def test_a_pickle_holds_only_its_own_samples():
    assert len(pickle.dumps(bt.fit(LINE, torch.rand(100), torch.randn(1000, 100, 2)[0], 3))) < 20_000


def test_bad_input_is_named():
    t, y = torch.rand(20), SPHERE.cloud(20)
    with pytest.raises(ValueError, match="a number or 'auto', not 'gcv'"):
        bt.fit(bt.Sphere(), t, y, 3, smoothing="gcv")
    fit = bt.fit(bt.Sphere(), t, y[None], 3)
    with pytest.raises(ValueError, match="such as 0.95, not 95"):
        fit.radius(t, 95)
    with pytest.raises(IndexError, match=r"index\[1\] is 1"):
        fit.radius(t[:2], index=[0, 1])
