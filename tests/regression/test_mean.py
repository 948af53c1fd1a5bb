"""`frechet_mean`."""

import geoopt
import torch
from torch.autograd import gradcheck
from zoo import BASES, FOREIGN, close, over

import bezier_torch as bt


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
