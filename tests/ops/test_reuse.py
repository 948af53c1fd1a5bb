"""A caller may change its tensors in place between a call and its backward pass."""

import numpy as np
import pytest
import torch
from zoo import BASES, KERNELS, PRODUCTS, SEVENS, SPHERE, close, over

import bezier_torch as bt
from bezier_torch.manifolds.kernels import distances


@over(BASES)
def test_a_loop_that_moves_its_times_on(case, backend):
    points, t = case.walk(6).requires_grad_(), torch.rand(5)
    spline = bt.BezierSpline(case.manifold, points, (3, 3), knots=[0, 0.5, 2])
    expected, loss = torch.autograd.grad(spline(torch.cat([t, t + 0.1, t + 0.2])).sum(), points)[0], 0
    for _ in range(3):
        loss += spline(t).sum()
        t += 0.1
    close(torch.autograd.grad(loss, points)[0], expected, 1e-10)


def spline(x, knots):
    return bt.BezierSpline(bt.Poses(), x, (3, 3), knots=knots)


CALLS = {
    "points": lambda x, y, t, knots, index: spline(x, knots)(t.expand(2, -1)),
    "ragged": lambda x, y, t, knots, index: spline(x, knots).acceleration(t, index=index),
    "arrays": lambda x, y, t, knots, index: spline(x, knots).velocity(t.cpu().numpy(), index=index.cpu().numpy()),
    "fused loss": lambda x, y, t, knots, index: spline(x, knots).dist2(t, y.clone()),
    "curve": lambda x, y, t, knots, index: bt.de_casteljau(bt.Poses(), x, t),
    "motion": lambda x, y, t, knots, index: bt.motion.specific_force(spline(x, knots), t, scalar_first=False),
    "dist": lambda x, y, t, knots, index: bt.Poses().dist(x, y),
    "logmap": lambda x, y, t, knots, index: bt.Poses().logmap(x, y),
    "inner": lambda x, y, t, knots, index: bt.Poses().inner(y, x, x),
    "transp": lambda x, y, t, knots, index: bt.Poses().transp(y, y.flip(1), x),
    "fit": lambda x, y, t, knots, index: bt.fit(bt.Poses(), t, x, 2, weights=t).sse,
    "mean": lambda x, y, t, knots, index: bt.frechet_mean(bt.Poses(), x, t),
}


@pytest.mark.parametrize("call", CALLS)
def test_every_argument_may_be_reused(call, backend):
    x, t, index = SEVENS.walk(2, 6).requires_grad_(), torch.rand(6), torch.randint(2, (6,))
    arguments = x, SEVENS.move(x.detach(), 0.2), t, torch.tensor([0, 0.4, 1]), index
    loss = CALLS[call](*arguments).sin().sum()
    (expected,) = torch.autograd.grad(loss, x, retain_graph=True)
    with torch.no_grad():
        for each in arguments:
            each.zero_()
    close(torch.autograd.grad(loss, x)[0], expected, 0)


@over(KERNELS + PRODUCTS)
@pytest.mark.parametrize("tracked", ["x", "y", "xy"])
def test_large_distances_come_with_their_gradients(case, tracked, backend, monkeypatch):
    x, weights = case.walk(3, 7), torch.rand(3, 7)
    given = {"x": x, "y": case.move(x[0], 0.3)}

    def derivatives(*, reuses):
        own = {name: each.clone().requires_grad_(name in tracked) for name, each in given.items()}
        leaves, squares = [own[name] for name in tracked], case.manifold.dist2(**own)
        first = torch.autograd.grad(squares.sin().sum(), leaves, create_graph=True)
        second = torch.autograd.grad(sum(each.square().sum() for each in first), leaves, retain_graph=True)
        with torch.no_grad():
            for each in own.values() if reuses else ():
                each.zero_()
        even = torch.autograd.grad(squares.mean(), leaves, retain_graph=True)
        return squares, *first, *second, *even, *torch.autograd.grad(squares, leaves, weights)

    expected = derivatives(reuses=False)
    monkeypatch.setattr(distances, "MOST_COPIED", 0)
    for ours, theirs in zip(derivatives(reuses=True), expected, strict=True):
        close(ours, theirs, 1e-10 * (1 + float(theirs.detach().abs().max())))


@over(BASES)
def test_the_point_of_a_norm_may_be_reused(case, backend):
    x = case.point(5)
    u = case.manifold.logmap(x, case.move(x, 0.3)).requires_grad_()
    loss = case.manifold.norm(x, u).sum()
    (expected,) = torch.autograd.grad(loss, u, retain_graph=True)
    x.zero_()
    close(torch.autograd.grad(loss, u)[0], expected, 0)


def test_a_layer_in_a_loop_that_reuses_its_buffers():
    head, features = bt.nn.SplineHead(4, bt.Sphere(), 3, (3, 3), knots=[0, 1, 3]), torch.randn(64, 4)
    batches = [(torch.rand(200), SPHERE.point(64, 200)) for _ in range(2)]
    t, y = np.zeros(200), torch.zeros(64, 200, 3)

    def loaded(times, targets):
        t[:] = times.cpu()
        return t, y.copy_(targets)

    def gradient(pairs):
        loss = sum(bt.Sphere().dist2(head(features, times), targets).mean() for times, targets in pairs)
        return torch.autograd.grad(loss, head.linear.weight)[0]

    close(gradient(loaded(*each) for each in batches), gradient(batches), 0)
