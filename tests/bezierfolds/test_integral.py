"""The Bézierfold with the integral metric."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from zoo import BASES, FLAT, FOREIGN, PLANAR, SPHERE, close, over

import bezier_torch as bt


def integral(case, first, second):
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(20))
    t = torch.cat([nodes + 1, nodes + 3]) / 2
    return (weights.repeat(2) / 2 * case.manifold.dist(first(t), second(t)) ** 2).sum(-1)


def pair(case, closed=False):
    x = case.spline((3, 3), 2, closed=closed).control_points
    return bt.IntegralBezierfold(case.manifold, (3, 3), closed), x, case.move(x, 0.3)


@pytest.mark.parametrize("closed", [False, True])
def test_flat_distances_are_those_of_l2(closed):
    space, x, y = pair(FLAT, closed)
    close(space.dist2(x, y), integral(FLAT, space.decode(x), space.decode(y)), 1e-13)


@over([*BASES, FOREIGN[0]])
def test_distances_are_bounded_below_and_exact_for_constants(case):
    space, x, y = pair(case)
    ratio = space.dist2(x, y) / integral(case, space.decode(x), space.decode(y))
    assert ((ratio > 1 - 1e-7) & (ratio < 1.05)).all()
    constants = (each[:, :1].expand_as(x) for each in (x, y))
    close(space.dist(*constants), 2**0.5 * case.manifold.dist(x[:, 0], y[:, 0]), 1e-9)
    case.same(space.expmap(x, space.logmap(x, y)), y, 1e-8)


@over([SPHERE, PLANAR])
def test_a_discrete_geodesic_has_the_least_energy(case):
    space, x, y = pair(case)
    path = space.geodesic_path(x, y).requires_grad_()
    energy = 4 * integral(case, space.decode(path[:, :-1]), space.decode(path[:, 1:])).sum(1)
    close(energy, space.dist2(x, y), 1e-9)
    close(torch.autograd.grad(energy.sum(), path)[0][:, 1:-1], 0, 1e-7)


def test_the_mean_minimises_the_squared_distances():
    space, x, _ = pair(SPHERE)
    samples = SPHERE.move(x[:1].expand(6, -1, -1), 0.4)
    mean = bt.frechet_mean(space, samples).requires_grad_()
    close(space.proju(mean, torch.autograd.grad(space.dist2(mean, samples).sum(), mean)[0]), 0, 1e-8)


def test_gradcheck():
    space, x, y = pair(SPHERE)
    inputs = x.requires_grad_(), y.requires_grad_()
    assert gradcheck(lambda x, y: space.logmap(space.projx(x), space.projx(y)), inputs, eps=1e-5, fast_mode=True)
