"""Hierarchical models."""

import geoopt
import numpy as np
import pytest
import shared_data
import torch
from zoo import MESHES, SPHERE, close

import bezier_torch as bt
from bezier_torch.manifolds.kernels import maps

no_advice = pytest.mark.filterwarnings("error:.*random_effects")
both_metrics = pytest.mark.parametrize("metric", ["sasaki", "integral"])


def cohort(case, subjects, **options):
    """Times, data, and the spline about which the subjects vary."""
    truth, t = case.spline((3, 3), **options), torch.linspace(0, 1.9, 14)
    points = case.move(truth.control_points.expand(subjects, -1, *case.shape), 0.1)
    return t, bt.BezierSpline(case.manifold, points, (3, 3), **options)(t), truth


@no_advice
def test_the_storms_mean_and_modes():
    tracks, steps = shared_data.storms()
    kept = tracks.groups.bincount()[tracks.groups] >= 6
    model = bt.fit_hierarchical(
        bt.Sphere(), steps[kept], tracks.points[kept], (3, 3), groups=tracks.groups[kept], domain="each"
    )
    assert len(model.points) == 215
    expected = [[21.93246, 27.33842, 38.11007], [-57.50651, -65.02080, -60.09337]]
    close(torch.stack(bt.io.to_latlon(model.mean([0, 1, 2]))), expected, 1e-3)
    modes = model.pga()
    expected = torch.tensor([0.3168176, 0.1102871, 0.0668585, 0.0197751, 0.5630898])
    close(torch.cat([modes.variances[:4], modes.variances.sum()[None]]) / expected, 1, 1e-4)


@both_metrics
@no_advice
def test_rat_growth(metric):
    table, skulls = shared_data.landmarks("rats")
    t, shapes = np.log(table.age_days), bt.Kendall()
    model = bt.fit_hierarchical(shapes, t, skulls, 3, groups=table.rat, domain=(t.min(), t.max()), metric=metric)
    # With the same visits for all rats, the mean of the fits is the fit of all, up to the curvature's small effect.
    close(shapes.dist(model.mean(t), bt.fit(shapes, t, skulls, 3).spline(t)), 0, 2e-4)
    assert model.pga().scores.shape == (18, 17)


@both_metrics
@pytest.mark.parametrize("closed", [False, True])
def test_a_cohort_of_meshes(metric, closed):
    t, y, truth = cohort(MESHES, 20, closed=closed)
    model = bt.fit_hierarchical(MESHES.manifold, t, y, (3, 3), domain=(0, 2), metric=metric, closed=closed)
    MESHES.same(model.mean(t), truth(t), 0.05)  # twice the standard error
    modes = model.pga()
    assert modes.modes.shape[0] == 19
    close(modes.variances.sum() / model.space.dist2(modes.mean, model.points).mean(), 1, 1e-3)


@both_metrics
def test_a_missed_last_visit_stretches_nobody(metric):
    t, y, _ = cohort(SPHERE, 5)
    complete = bt.fit_hierarchical(bt.Sphere(), t, y, (3, 3), domain=(0, 2), metric=metric)
    weights = (torch.arange(14) < torch.tensor([[14], [13], [12], [14], [13]])).double()
    close(
        bt.fit_hierarchical(bt.Sphere(), t, y, (3, 3), domain=(0, 2), metric=metric, weights=weights).mean(t),
        complete.mean(t),
        1e-8,
    )


@both_metrics
def test_a_torch_loop_reaches_the_same_mean(metric):
    t, y, _ = cohort(SPHERE, 5)
    model = bt.fit_hierarchical(bt.Sphere(), t, y, (3, 3), domain=(0, 2), metric=metric)
    mean = geoopt.ManifoldParameter(model.points[0].clone(), manifold=model.space)
    optimizer = geoopt.optim.RiemannianAdam([mean], lr=0.02, betas=(0.7, 0.999))
    for _ in range(80):
        optimizer.zero_grad()
        model.space.dist(mean, model.points).square().sum().backward()
        optimizer.step()
    close(model.space.decode(mean)(t), model.mean(t), 1e-4)


def test_the_choices_are_explained():
    t, y, _ = cohort(SPHERE, 3)
    with pytest.raises(ValueError, match="'each'"):
        bt.fit_hierarchical(bt.Sphere(), t, y, 3, domain=None)
    with pytest.raises(ValueError, match="metric='integral'"):
        bt.fit_hierarchical(bt.Sphere(), t, y, 2, domain="each")


@pytest.mark.parametrize("manifold", [geoopt.Scaled(geoopt.Euclidean(), 2.0), geoopt.Euclidean()])
def test_subjects_of_single_numbers(manifold):
    t = torch.linspace(0, 1, 8)
    close(bt.fit_hierarchical(manifold, t, torch.stack([t, 3 * t]), 3, domain=(0, 1)).mean(0.6), 1.2, 1e-10)


@pytest.mark.parametrize("metric", ["sasaki", "integral"])
@pytest.mark.filterwarnings("ignore:.*random_effects")
def test_the_mean_of_wild_fits_gives_up_soon(metric, monkeypatch):
    t = 0.7 * torch.rand(100, 1) + 0.3 * torch.rand(100, 5)
    y = bt.Sphere().projx(torch.stack([t.cos(), t.sin(), 0.3 * t * t], -1) + 0.05 * torch.randn(100, 5, 3))
    rounds, descent_and_dist2 = [], maps.descent_and_dist2
    monkeypatch.setattr(maps, "descent_and_dist2", lambda *given: rounds.append(None) or descent_and_dist2(*given))
    with pytest.warns(bt.ConvergenceWarning) as caught:
        model = bt.fit_hierarchical(bt.Sphere(), t, y, 3, domain=(0, 1), metric=metric)
    assert "frechet_mean did not converge" in str(caught[-1].message)
    assert 1 < len(rounds) < 12
    assert model.mean.control_points.isfinite().all()
