"""Masked and zero-weight samples are never read, and a stray time is named."""

import datetime

import numpy as np
import pytest
import torch
from zoo import SPHERE, array, close

import bezier_torch as bt

MISSING = np.arange(20) % 7 == 3
EPOCH = np.datetime64("2024-01-01T00:00:00", "s")


@pytest.fixture
def data():
    t = np.arange(20.0)
    return t, array(SPHERE.move(SPHERE.spline(3)(t / 19), 0.02))


def masked(values, junk):
    mask = np.broadcast_to(MISSING.reshape(-1, *[1] * (values.ndim - 1)), values.shape)
    return np.ma.array(np.where(mask, junk, values), mask=mask)


def one_coordinate(y):
    return np.ma.array(np.where(MISSING[:, None], 9.0, y), mask=MISSING[:, None] & (np.arange(3) == 1))


def with_none(values):
    return [None if is_missing else each for each, is_missing in zip(values, MISSING)]


def dates(t):
    return EPOCH + t.astype(int)


SPELLINGS = {
    "t": lambda t, y: {"t": masked(t, -999)},
    "integer t": lambda t, y: {"t": masked(t.astype(np.int64) + 2**60, 0)},
    "dates": lambda t, y: {"t": masked(dates(t), np.datetime64("9999-01-01"))},
    "a list of masked numbers": lambda t, y: {"t": list(masked(t, -999))},
    "y": lambda t, y: {"y": masked(y, 1e20)},
    "one coordinate": lambda t, y: {"y": one_coordinate(y)},
    "weights": lambda t, y: {"weights": masked(np.ones(20), -5)},
    "groups": lambda t, y: {"groups": masked(np.full(20, "a"), "?")},
    "NaN": lambda t, y: {"t": masked(t, np.nan).data, "y": masked(y, np.inf).data, "weights": ~MISSING},
    "NaT": lambda t, y: {"t": masked(dates(t), np.datetime64("NaT")).data, "weights": ~MISSING},
    "None": lambda t, y: {"t": with_none(dates(t).astype(datetime.datetime)), "weights": ~MISSING},
    "a bad weight under a mask": lambda t, y: {"y": masked(y, 0), "weights": np.where(MISSING, np.nan, 1)},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_missing_sample_is_as_good_as_absent(data, spelling):
    t, y = data
    arguments, kept = {"t": t, "y": y, **SPELLINGS[spelling](t, y)}, {"t": t[~MISSING], "y": y[~MISSING]}
    result, expected = (bt.fit(bt.Sphere(), degrees=3, **each) for each in (arguments, kept))
    close(result.spline.control_points.squeeze(0), expected.spline.control_points, 1e-10)
    close(result.sigma().squeeze(), expected.sigma(), 1e-10)
    close(*(bt.cross_validate(bt.Sphere(), candidates=[1, 2], **each) for each in (arguments, kept)), 1e-10)


def test_masks_in_a_batch_keep_the_dtype(data):
    t, y = data
    subjects = [masked(y.astype(np.float32), np.float32(0)), y.astype(np.float32)]
    model = bt.fit_hierarchical(bt.Sphere(), t, subjects, 3, domain=(0, 19))
    assert model.mean.dtype == torch.float32
    close(model.subjects.sse[0], bt.fit(bt.Sphere(), t[~MISSING], y[~MISSING], 3).sse, 1e-6)


def test_statistics_leave_masked_points_out(data):
    y, sphere = data[1], bt.Sphere()
    holed, kept = masked(y, 0), y[~MISSING]
    close(bt.frechet_mean(sphere, holed), bt.frechet_mean(sphere, kept), 1e-12)
    scores = array(bt.pga(sphere, holed).scores)
    close(scores[~MISSING], bt.pga(sphere, kept).scores, 1e-12)
    assert np.isnan(scores[MISSING]).all()
    close(*(bt.two_sample_test(sphere, each, y[:9], permutations=0).statistic for each in (holed, kept)), 1e-12)


def test_interpolation_and_normalisation_leave_masked_samples_out(data):
    t, y = data
    spline = bt.interpolate(bt.Sphere(), t[~MISSING], y[~MISSING])
    close(bt.interpolate(bt.Sphere(), masked(t, -999), y)(t), spline(t), 1e-12)
    with pytest.raises(ValueError, match="different numbers of points"):
        bt.interpolate(bt.Sphere(), t, [masked(y, 0), y])
    for arguments in ((masked(t, np.nan), y), (t, masked(y, 0))):
        moved = array(bt.normalize(spline, *arguments, 5.0))
        close(moved[~MISSING], bt.normalize(spline, t, y, 5.0)[~MISSING], 1e-12)
        assert np.isnan(moved[MISSING]).all()
    assert np.isnan(array(spline(masked(t, 1.0)))).all(1).tolist() == MISSING.tolist()


def test_a_missing_date_with_a_weight_is_refused(data):
    with pytest.raises(ValueError, match=r"t\[3\] is NaT"):
        bt.fit(bt.Sphere(), masked(dates(data[0]), np.datetime64("NaT")).data, data[1], 3)


@pytest.mark.filterwarnings("ignore::bezier_torch.UnderdeterminedWarning", "ignore::bezier_torch.ConvergenceWarning")
@pytest.mark.parametrize("stray", [0, 1.7e12])
def test_a_stray_time_is_named(stray):
    t, y = (1.7e9 + torch.linspace(0, 10, 200)).repeat(2, 1), SPHERE.walk(2, 200, step=0.01)
    t[1, 57] = stray
    for call in (lambda: bt.fit(bt.Sphere(), t, y, 3), lambda: bt.cross_validate(bt.Sphere(), t, y, [1])):
        with pytest.warns(UserWarning, match=r"t\[1, 57\] is more than") as caught:
            call()
        assert sum("is more than" in str(each.message) for each in caught) == 1


@pytest.mark.filterwarnings("error")
def test_times_that_are_merely_uneven_are_not_strays():
    assert bt.fit(bt.Sphere(), 10.0 ** torch.arange(8), SPHERE.walk(8, step=0.05), 1).converged


@pytest.mark.parametrize(("count", "outliers"), [(5, 1), (15, 2), (200, 60)])
def test_several_stray_times_among_few(count, outliers):
    t = (1.7e9 + torch.linspace(0, 10, count)).index_fill(0, torch.arange(outliers), 0)
    with pytest.warns(UserWarning, match=r"t\[0\] is more than.*3 curves"):
        bt.fit(bt.Sphere(), t, SPHERE.walk(3, count, step=0.01), 1)


@pytest.mark.filterwarnings("error")
def test_knots_that_cover_a_far_time_settle_it():
    t = torch.tensor([0.0, 1, 2, 3, 4, 5, 1e4])
    assert bt.fit(bt.Euclidean(), t, t[:, None], 1, knots=[0, 1e4]).r2 > 0.999


def test_masks_count_within_nested_lists():
    t, y = np.linspace(0, 1, 9), np.ma.masked_equal([[0], [1], [2], [-999], [4], [5], [6], [7], [8.0]], -999)
    for nested in ([[y]], [list(y)], [[[each] for each in y[:, 0]]]):
        close(bt.fit(bt.Euclidean(), t, nested, 1).sse, 0, 1e-20)
    dates = np.ma.array(np.datetime64("2020-01-01") + np.array([0, 1, 2, 900, 4, 5, 6, 7, 8]), mask=y.mask[:, 0])
    close(bt.fit(bt.Euclidean(), list(dates), y.data, 1).sse, 0, 1e-20)


@pytest.mark.parametrize("groups", [[1.0, 1, np.nan, 2, 2], np.array(["a", "a", None, "b", "b"])])
def test_a_sample_without_weight_needs_no_label(groups):
    t = torch.arange(5.0)
    close(bt.fit(bt.Euclidean(), t, t[:, None], 0, groups=groups, weights=t != 2).spline(0), [[0.5], [3.5]], 1e-12)


def test_a_mask_on_one_argument_of_normalize_hides_the_other():
    spline, t, y = SPHERE.spline(3), np.linspace(0, 1, 4), SPHERE.walk(4).cpu().numpy()
    expected, is_hidden = bt.normalize(spline, t, y, 0.5), np.arange(4) == 1
    t[1], y[1] = np.nan, -999
    for samples in ((np.ma.array(t, mask=is_hidden), y), (t, np.ma.masked_equal(y, -999))):
        moved = bt.normalize(spline, *samples, 0.5)
        assert moved[1].isnan().all()
        close(moved[[0, 2, 3]], expected[[0, 2, 3]], 1e-12)
