"""Principal geodesic analysis and two-sample tests."""

import numpy as np
import pytest
import shared_data
import torch
from zoo import BASES, BEZIERFOLDS, FOREIGN, PLANAR, SPHERE, Case, array, close, over

import bezier_torch as bt


def cloud(case, count, center=None):
    center = case.point() if center is None else center
    return case.move(center.expand(count, *case.shape), 0.3 * torch.rand(count, *[1] * len(case.shape)))


@over(BASES + BEZIERFOLDS + FOREIGN)
@pytest.mark.parametrize("count", [5, 40])
def test_modes_are_orthonormal_and_rebuild_the_data(case, count):
    x = cloud(case, count)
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
    for statistic, expected in (("hotelling", 32.629917), ("bhattacharyya", 4.311847)):
        test = bt.two_sample_test(shapes, x, y, statistic=statistic, permutations=99)
        close(torch.stack([test.statistic, test.pvalue]), [expected, 0.01], 1e-6)


@over([SPHERE, Case("large", bt.Kendall(), (12, 2))])
@pytest.mark.parametrize("statistic", ["hotelling", "bhattacharyya"])
def test_the_null_is_rejected_at_the_nominal_rate(case, statistic):
    groups = cloud(case, 200 * 17).unflatten(0, (200, 17))
    values = [
        bt.two_sample_test(case.manifold, x[:8], x[8:], statistic=statistic, permutations=19).pvalue for x in groups
    ]
    for level in (0.05, 0.25, 0.5):
        close((torch.stack(values) <= level).double().mean(), level, 3 * (level * (1 - level) / 200) ** 0.5)


def test_a_generator_fixes_the_result_whatever_the_batch_size(monkeypatch):
    x = cloud(PLANAR, 30)

    def pvalue():
        return bt.two_sample_test(
            bt.Kendall(), x[:15], x[15:], permutations=50, generator=torch.Generator().manual_seed(1)
        ).pvalue

    expected = pvalue()
    monkeypatch.setattr("bezier_torch.stats.two_sample._BUDGET", 3000)
    assert pvalue() == expected


def test_a_singular_covariance_is_named():
    with pytest.raises(ValueError, match="singular"):
        bt.two_sample_test(bt.Euclidean(), torch.zeros(9, 2), torch.randn(9, 2))
