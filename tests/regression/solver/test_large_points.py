"""Fits and models of points with many more coordinates than there are samples."""

import pytest
import torch
from zoo import FLAT, SPATIAL, Case, close, over

import bezier_torch as bt
from bezier_torch.manifolds.core import span
from bezier_torch.regression.solver.steps import strategies

LARGE = [
    Case("hyperbolic", bt.Hyperbolic(), (70,)),
    Case("sphere", bt.Sphere(), (90,)),
    Case("planar", bt.Kendall(), (80, 2)),
    Case("solid", bt.Kendall(), (99, 3)),
]


def cohort(case, subjects=3, visits=9, step=0.1):
    t = torch.linspace(0, 1, visits)
    points = case.move(case.walk(4, step=step).expand(subjects, 4, *case.shape), 0.05)
    return t, case.move(bt.de_casteljau(case.manifold, points, t), 0.02)


@pytest.fixture
def without_spans(monkeypatch):
    """Runs a function as it is, which must use a span, and again in all coordinates."""

    def both(function):
        spans, enter = [], span.Span.enter
        monkeypatch.setattr(span.Span, "enter", lambda self, x: spans.append(self) or enter(self, x))
        reduced, used = function(), len(spans)
        for geometry in (bt.Sphere.geometry, bt.Kendall.geometry, bt.Hyperbolic.geometry):
            monkeypatch.setattr(type(geometry), "has_spans", False)
        whole = function()
        assert 0 < used == len(spans)
        return reduced, whole

    return both


@over(LARGE)
@pytest.mark.parametrize("options", [{}, {"smoothing": 0.01, "loss": "huber", "loss_scale": 0.015}])
def test_a_fit_in_the_span_of_its_samples_is_exact(case, options, without_spans):
    t, y = cohort(case)
    weights = torch.rand(3, 9)
    weights[1, 4] = 0
    reduced, whole = without_spans(lambda: bt.fit(case.manifold, t, y, 3, weights=weights, **options))
    assert reduced.converged.all()
    close(reduced.spline.control_points, whole.spline.control_points, 1e-8)
    close(reduced.r2, whole.r2, 1e-9)


@over(LARGE)
@pytest.mark.parametrize(
    "space", [lambda base: bt.SasakiBezierfold(base, 1), lambda base: bt.IntegralBezierfold(base, 3)]
)
def test_a_logarithm_in_the_span_of_its_ends_is_exact(case, space, without_spans):
    space = space(case.manifold)
    x = space.encode(bt.fit(case.manifold, *cohort(case), 3).spline)
    close(*without_spans(lambda: space.logmap(x[0], x)), 1e-9)


def test_many_flat_coordinates_match_least_squares():
    t, y = torch.rand(8), torch.randn(2, 8, 50) + 100
    basis = bt.de_casteljau(FLAT.manifold, torch.eye(4), t)
    points = bt.fit(FLAT.manifold, t, y, 3, domain=(0, 1)).spline.control_points
    close(points, torch.linalg.lstsq(basis[None], y).solution, 1e-8)


@over([SPATIAL, Case("molecule", bt.Kendall(), (22, 3))])
def test_nearly_flat_shapes_need_no_costly_steps(case, monkeypatch):
    t, y = cohort(case, visits=30, step=0.03)
    monkeypatch.setattr(strategies, "_SLOW", 0)
    expected = bt.fit(case.manifold, t, y, 3)
    monkeypatch.undo()
    monkeypatch.setattr(strategies, "matrix_for", None)
    monkeypatch.setattr(strategies, "conjugate_gradient", None)
    result = bt.fit(case.manifold, t, y, 3)
    assert result.converged.all()
    close(result.spline.control_points, expected.spline.control_points, 1e-10)
