"""Two-sample tests."""

import pytest
import shared_data
import simulations
import torch
from scipy import stats
from zoo import PLANAR, SPHERE, Case, close, over

import bezier_torch as bt


def test_male_and_female_gorillas_differ():
    table, skulls = shared_data.landmarks("apes")
    x, y, shapes = skulls[table.group == "gorf"], skulls[table.group == "gorm"], bt.Kendall()
    for statistic, expected in (("hotelling", 32.629917), ("bhattacharyya", 4.311847)):
        test = bt.two_sample_test(shapes, x, y, statistic=statistic, permutations=99)
        close(torch.stack([test.statistic, test.pvalue]), [expected, 0.01], 1e-6)


@over([SPHERE, Case("large", bt.Kendall(), (12, 2))])
@pytest.mark.parametrize("statistic", ["hotelling", "bhattacharyya"])
def test_the_null_is_rejected_at_the_nominal_rate(case, statistic):
    groups = case.cloud(200 * 17).unflatten(0, (200, 17))
    values = [
        bt.two_sample_test(case.manifold, x[:8], x[8:], statistic=statistic, permutations=19).pvalue for x in groups
    ]
    for level in (0.05, 0.25, 0.5):
        close((torch.stack(values) <= level).double().mean(), level, 3 * (level * (1 - level) / 200) ** 0.5)


def test_a_generator_fixes_the_result_whatever_the_batch_size(monkeypatch):
    x = PLANAR.cloud(30)

    def pvalue():
        return bt.two_sample_test(
            bt.Kendall(), x[:15], x[15:], permutations=50, generator=torch.Generator().manual_seed(1)
        ).pvalue

    expected = pvalue()
    monkeypatch.setattr("bezier_torch.stats.hypothesis.resampling._BUDGET", 3000)
    assert pvalue() == expected


def test_a_singular_covariance_is_named():
    with pytest.raises(ValueError, match="singular"):
        bt.two_sample_test(bt.Euclidean(), torch.zeros(9, 2), torch.randn(9, 2))


@pytest.mark.parametrize("world", simulations.WORLDS.values(), ids=simulations.WORLDS)
def test_welchs_test_allows_for_unequal_spreads(world):
    assert simulations.false_alarms(world, "welch", 250, 39) <= 0.08


def test_welchs_statistic_on_a_line_is_the_square_of_his_t():
    x, y = 2.5 * torch.randn(10, 1) + 2, torch.randn(30, 1)
    expected = stats.ttest_ind(x.numpy(force=True), y.numpy(force=True), equal_var=False)
    result = bt.two_sample_test(bt.Euclidean(), x, y, "welch", 9999)
    close(result.statistic, expected.statistic[0] ** 2, 1e-10)
    close(result.pvalue, expected.pvalue[0], 0.02)
    assert bt.two_sample_test(bt.Euclidean(), x + 20, y, "welch").pvalue <= 0.003
