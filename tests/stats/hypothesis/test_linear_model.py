"""Linear models of points."""

import numpy as np
import pandas as pd
import pytest
import simulations
import torch
from scipy import stats
from zoo import BASES, BEZIERFOLDS, FOREIGN, SPHERE, close, over

import bezier_torch as bt

LINE = bt.Euclidean()


def table(count=24):
    random = np.random.default_rng(1)
    return pd.DataFrame(
        {"age": random.normal(size=count), "site": np.resize(list("abc"), count), "ill": random.random(count) < 0.5}
    )


def test_on_a_line_it_is_the_ordinary_analysis_of_variance():
    covariates = table()
    x = torch.randn(24, 1) + 0.5 * torch.tensor(covariates.age.to_numpy())[:, None]
    columns = pd.get_dummies(covariates, drop_first=True, dtype=float).assign(one=1.0).astype(float)

    def rss(frame):
        return np.linalg.lstsq(frame.to_numpy(), x.numpy(force=True))[1][0]

    model = bt.linear_model(LINE, x, covariates, permutations=4999)
    assert model.df_residual == 19
    close(model.rss, rss(columns), 1e-10)
    for name, df in (("age", 1), ("site", 2), ("ill", 1)):
        term, ss = model.terms[name], rss(columns.loc[:, ~columns.columns.str.startswith(name)]) - rss(columns)
        statistic = (ss / df) / (rss(columns) / 19)
        assert term.df == df
        close(torch.stack([term.ss, term.r2 * 23 * x.var(), term.statistic]), [ss, ss, statistic], 1e-10)
        close(term.pvalue, stats.f.sf(statistic, df, 19), 0.03)
    close(model.predict(covariates), columns.to_numpy() @ np.linalg.lstsq(columns, x.numpy(force=True))[0], 1e-10)
    lines = repr(model).splitlines()
    assert [line.split()[:2] for line in lines] == [
        ["df", "ss"],
        ["age", "1"],
        ["site", "2"],
        ["ill", "1"],
        ["residual", "19"],
    ]


@pytest.mark.parametrize("world", simulations.WORLDS.values(), ids=simulations.WORLDS)
def test_a_confounder_is_not_credited(world):
    unrelated, correlated, cause = simulations.linear_rejections(world, 120, 39)
    assert max(unrelated, correlated) < 0.11  # three standard errors above 5%
    assert cause > 0.9


@over([*BASES, *BEZIERFOLDS, FOREIGN[0]])
def test_every_manifold(case):
    first, second = case.walk(2, step=0.4)
    x = case.move(torch.stack([first, second] * 6), 0.02)
    model = bt.linear_model(
        case.manifold, x, {"side": ["left", "right"] * 6, "other": torch.randn(12)}, permutations=99
    )
    assert model.terms["side"].pvalue <= 0.03 < model.terms["other"].pvalue * 3.1
    assert model.r2 > 0.95
    case.same(model.predict({"side": ["right", "left"], "other": 0.0}), torch.stack([second, first]), 0.03)


def test_blocks_find_an_effect_within_subjects_and_none_between():
    subjects, is_late = np.arange(12).repeat(2), np.arange(24) % 2 == 1
    x = 5 * torch.randn(12, 2)[subjects] + torch.tensor(is_late)[:, None] + 0.1 * torch.randn(24, 2)
    order = np.random.default_rng(0).permutation(24)
    free, within = (
        bt.linear_model(LINE, x[order], {"late": is_late[order]}, blocks=blocks).terms["late"].pvalue
        for blocks in (None, subjects[order])
    )
    assert within < 0.01 < 0.2 < free
    with pytest.warns(UserWarning, match="cannot test 'sex'"):
        model = bt.linear_model(LINE, x, {"sex": subjects < 6}, blocks=subjects)
    assert model.terms["sex"].pvalue == 1


def test_the_kinds_of_columns():
    x, numbers = SPHERE.cloud(24), np.resize([1, 2, 4], 24)

    def term(column):
        return bt.linear_model(bt.Sphere(), x, {"a": column}, permutations=0).terms["a"]

    days = np.datetime64("2020-01-01") + numbers
    for column in (numbers.tolist(), torch.tensor(numbers), 1e9 + numbers, days, days.tolist(), pd.array(numbers)):
        assert term(column).df == 1
        close(term(column).ss, term(numbers).ss, 1e-9)
    names = np.array(["NA", "1", "01"])[numbers // 2]
    for column in (
        pd.Categorical(numbers),
        names,
        pd.Series(names),
        names.tolist(),
        np.stack([numbers, numbers**2], 1),
    ):
        assert term(column).df == 2
        close(term(column).ss, term(names).ss, 1e-9)


def test_rounding_does_not_hide_collinear_columns():
    celsius = 20 + 3 * torch.randn(24, dtype=torch.float32)
    with pytest.raises(ValueError, match="covariates 'C', 'K' are collinear"):
        bt.linear_model(LINE, torch.randn(24, 1), {"C": celsius, "site": table().site, "K": celsius + 273.15})


def test_durations_stay_durations():
    ages = pd.to_timedelta(np.arange(24), "D")
    model = bt.linear_model(LINE, torch.arange(24.0)[:, None], {"age": list(ages.to_pytimedelta())}, permutations=0)
    close(model.predict({"age": pd.Timedelta(days=2)}), 2, 1e-9)
    with pytest.raises(ValueError, match="must hold durations"):
        model.predict({"age": 2})


def test_masked_samples_are_left_out_with_their_covariates():
    x, covariates = np.ma.array(SPHERE.cloud(24).numpy(force=True)), table()
    x[3], covariates.loc[3, "age"] = np.ma.masked, np.nan
    models = (
        bt.linear_model(bt.Sphere(), *given, generator=torch.Generator().manual_seed(0))
        for given in ((x, covariates), (np.delete(x.data, 3, 0), covariates.drop(3)))
    )
    assert len(set(map(repr, models))) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": np.arange(23)}, "'age' has 23 entries, but x has 24"),
        ({"age": [1.0, np.nan, *range(22)]}, "'age' has missing values, in row 1"),
        ({"age": pd.array([*range(23), None])}, "'age' has missing values, in row 23"),
        ({"age": np.ma.masked_equal(np.arange(24), 5)}, "'age' has missing values, in row 5"),
        ({"age": [np.inf, *range(23)]}, "'age' is infinite in row 0"),
        ({"age": ["n/a", *range(23)]}, "'age' mixes numbers with other entries, such as 'n/a'"),
        ({"site": ["a", None, ""] * 8}, "'site' has missing values, in row 1, 2, 4"),
        ({"site": pd.Categorical(["a", "b", None] * 8)}, "'site' has missing values"),
        ({"months": 12 * table().age + 3}, "covariates 'age', 'months' are collinear"),
        ({"north": table().site == "b"}, "covariates 'site', 'north' are collinear"),
        ({"ill": [True] * 24}, "'ill' is the same for all samples"),
        ({"name": list(map(str, range(24)))}, "28 parameters .* 23 for 'name'.* 24 samples"),
    ],
)
def test_bad_covariates_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        bt.linear_model(bt.Sphere(), SPHERE.cloud(24), {**table(), **change})


def test_bad_covariates_for_predict_are_named():
    model = bt.linear_model(bt.Sphere(), SPHERE.cloud(24).float(), table(), permutations=0)
    good = {"age": [0.0, 1.0], "site": "a", "ill": True}
    assert (model.predict(good).shape, model.predict(good).dtype) == ((2, 3), torch.float32)
    for change, message in [
        ({"site": "d"}, "'site' has the level 'd'.*'a', 'b', 'c'"),
        ({"age": "old"}, "'age' must hold numbers"),
        ({"site": list("abc")}, "differ in length"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(good | change)
    with pytest.raises(ValueError, match="lacks 'site', 'ill'"):
        model.predict({"age": [1]})
