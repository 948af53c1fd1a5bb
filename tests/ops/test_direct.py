"""Small eager calls take a short way to the kernels, which must give exactly what the general path gives."""

import contextlib
from unittest import mock

import geoopt
import pytest
import torch
from torch.utils.checkpoint import checkpoint
from zoo import BASES, POSES, SKELETON, SPHERE, close, over

import bezier_torch as bt
from bezier_torch._ops import direct
from bezier_torch._ops.operator import Operator


@contextlib.contextmanager
def general_path():
    with mock.patch.object(direct, "is_ordinary_call", lambda: False):
        yield


def loss(manifold, points, t, y, knots):
    spline = bt.BezierSpline(manifold, points, (3, 3), knots=knots)
    x, velocity = spline.derivatives(t, 1)
    u = manifold.logmap(spline(t), y)
    end, moved = manifold.retr_transp(x, u / 2, spline.acceleration(t) + velocity)
    return manifold.dist2(end, y).sum() + manifold.dist(x, y).sum() + manifold.transp(end, y, moved).sin().sum()


@over(BASES)
@pytest.mark.parametrize(("knots", "tracks_times"), [(None, False), ([0, 1, 3], True)])
def test_both_paths_give_the_same_numbers(case, knots, tracks_times):
    points, t = case.walk(2, 6, step=0.1).requires_grad_(), (2 * torch.rand(2, 3)).requires_grad_(tracks_times)
    y = case.move(points.detach()[:, :3], 0.2).requires_grad_()

    def results():
        value = loss(case.manifold, points, t, y, knots)
        return value, *torch.autograd.grad(value, [each for each in (points, t, y) if each.requires_grad])

    with general_path():
        expected = results()
    for ours, theirs in zip(results(), expected, strict=True):
        close(ours, theirs, 0)


def test_an_ordinary_training_step_never_takes_the_general_path(monkeypatch):
    points = geoopt.ManifoldParameter(SPHERE.walk(6), manifold=bt.Sphere())
    spline, optimizer = bt.BezierSpline(bt.Sphere(), points, (3, 3)), geoopt.optim.RiemannianAdam([points])
    y = SPHERE.point(5)
    monkeypatch.setattr(Operator, "run", lambda *_: pytest.fail("the general path was taken"))
    bt.Sphere().dist2(spline(torch.rand(5)), y).sum().backward()
    optimizer.step()


@over([SPHERE, POSES, SKELETON])
@pytest.mark.parametrize("later", [general_path, lambda: bt.backend("reference")], ids=["general", "reference"])
def test_a_checkpoint_may_be_recomputed_on_another_path(case, later):
    points, t = case.walk(6, step=0.1).requires_grad_(), torch.rand(3)
    arguments = case.manifold, points, t, case.move(points.detach()[:3], 0.2), [0, 1, 3]
    (expected,) = torch.autograd.grad(loss(*arguments), points)
    value = checkpoint(loss, *arguments, use_reentrant=False)
    with later():
        close(torch.autograd.grad(value, points)[0], expected, 1e-10)


@over(BASES)
def test_a_squared_norm_has_the_derivatives_of_any_inner_product(case, backend):
    x = case.point(3)
    u = case.tangent(x).requires_grad_()

    def derivatives(v):
        (first,) = torch.autograd.grad(case.manifold.inner(x, u, v).sin().sum(), u, create_graph=True)
        return first, *torch.autograd.grad(first.square().sum(), u)

    for ours, theirs in zip(derivatives(u), derivatives(u.clone())):
        close(ours, theirs, 1e-12 * (1 + float(theirs.detach().abs().max())))
