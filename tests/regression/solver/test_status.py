"""`fit.status` says why each curve's solver stopped."""

import pickle

import numpy as np
import pytest
import torch
from zoo import FLAT, PLANAR, SEVENS, SPHERE, over

import bezier_torch as bt
from bezier_torch import SolverStatus
from bezier_torch.regression.solver import solve


def noisy(case, *batch):
    t = torch.linspace(0, 1, 20)
    return t, case.move(case.spline(3, *batch, step=0.5)(t), 0.1)


@over([FLAT, SPHERE, PLANAR, SEVENS])
def test_one_status_for_each_curve(case):
    t, y = noisy(case, 2, 3)
    fit = bt.fit(case.manifold, t, y, 3)
    assert fit.status.shape == (2, 3)
    assert all(each is SolverStatus.CONVERGED for each in fit.status.flat)
    assert bt.fit(case.manifold, t, y[0, 0], 3).status is SolverStatus.CONVERGED
    assert bt.fit(case.manifold, t, y[:0], 3).status.shape == (0, 3)


@over([SPHERE, PLANAR])
def test_steps_that_run_out(case, monkeypatch):
    monkeypatch.setattr(solve, "_MAX_ITERATIONS", 2)
    with pytest.warns(bt.ConvergenceWarning, match="ran out of steps"):
        fit = bt.fit(case.manifold, *noisy(case), 3)
    assert fit.status is SolverStatus.ITERATION_LIMIT
    assert pickle.loads(pickle.dumps(fit)).status is fit.status


def test_a_leg_that_grows_too_long_flags_its_curve_alone(backend):
    t = torch.linspace(0, 1, 30)
    angles = torch.tensor([[1.0], [3.3]]) * t
    with pytest.warns(bt.ConvergenceWarning, match="half way round"):
        fit = bt.fit(bt.Sphere(), t, torch.stack([angles.cos(), angles.sin(), 0 * angles], -1), 1)
    assert fit.status.tolist() == [SolverStatus.CONVERGED, SolverStatus.LEG_TOO_LONG]
    assert np.array_equal(fit.status == SolverStatus.CONVERGED, fit.converged.cpu())


def test_smoothing_beyond_float64():
    t = torch.linspace(0, 1, 2000)
    with pytest.warns(bt.ConvergenceWarning, match="beyond float64"):
        fit = bt.fit(bt.Euclidean(), t, t[:, None] ** 2, (3,) * 600, smoothing=1e30)
    assert fit.status is SolverStatus.TOO_STIFF


def test_each_status_has_its_own_sentence():
    messages = {each.message for each in SolverStatus}
    assert len(messages) == len(SolverStatus)
    assert all(each[0].isupper() and each.endswith(".") for each in messages)


def test_a_sum_of_squares_that_overflows():
    with pytest.warns(bt.ConvergenceWarning, match="NaN or infinite"):
        fit = bt.fit(bt.Euclidean(), torch.arange(9.0), 1e200 * torch.randn(9, 2), 3)
    assert fit.status is SolverStatus.NOT_FINITE
