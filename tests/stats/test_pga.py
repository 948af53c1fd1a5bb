"""Principal geodesic analysis."""

import numpy as np
import pytest
import shared_data
import torch
from zoo import BASES, BEZIERFOLDS, FOREIGN, array, close, over

import bezier_torch as bt


@over(BASES + BEZIERFOLDS + FOREIGN)
@pytest.mark.parametrize("count", [5, 40])
def test_modes_are_orthonormal_and_rebuild_the_data(case, count):
    x = case.cloud(count)
    # A discrete mean balances the logarithms only up to the discretisation, which leaves one further mode.
    result = bt.pga(case.manifold, x, 5 if case.name == "integral" and count == 5 else None)
    gram = case.manifold.inner(result.mean, *torch.broadcast_tensors(result.modes[:, None], result.modes))
    close(gram, torch.eye(len(gram)), 1e-7)
    close(result.scores.T @ result.scores / count, result.variances.diag(), 1e-10)
    close(result.transform(x), result.scores, 1e-8)
    case.same(result.inverse_transform(result.scores), x, 1e-7)


@pytest.mark.parametrize("size", [4, 100000])
def test_flat_pga_matches_an_svd(size):
    x = torch.randn(12, size)
    values = np.linalg.svd(array(x - x.mean(0)), compute_uv=False)
    close(bt.pga(bt.Euclidean(), x, 3).variances / torch.tensor(values[:3] ** 2 / 12), 1, 1e-12)


def test_apes():
    table, skulls = shared_data.landmarks("apes")
    x, y, shapes = skulls[table.group == "gorf"], skulls[table.group == "gorm"], bt.Kendall()
    close(shapes.dist(bt.frechet_mean(shapes, x), bt.frechet_mean(shapes, y)), 0.05867072, 1e-8)
    result = bt.pga(shapes, x, 3)
    close(result.variances, [6.6631e-4, 4.3866e-4, 2.1539e-4], 1e-8)
    close(result.total_variance, 1.912594e-3, 1e-9)
