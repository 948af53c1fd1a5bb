"""The least-squares driver, on a model that knows no spline."""

import numpy as np
import torch
from scipy.optimize import least_squares
from zoo import array, close

import bezier_torch as bt
from bezier_torch._solvers.levenberg_marquardt import LevenbergMarquardt


class Decays:
    """Fits a exp(b t) to each row of y."""

    rounding = 4e-15

    def __init__(self, y):
        self.y, self.t, batch = y, torch.linspace(0, 1, y.shape[-1]), y.shape[:2]
        self.order, self.sides = torch.arange(batch.numel()), torch.zeros(batch, dtype=torch.bool)
        self.evaluation, self.report, self.both = (
            torch.zeros(*batch, 2),
            torch.zeros(*batch, 3),
            torch.ones(2, *batch, 2),
        )

    def points(self, on_trial=False):
        return torch.where((self.sides ^ on_trial)[..., None], self.both[1], self.both[0])

    def equations(self, points):
        a, b = points.split(1, -1)
        growth = (b * self.t).exp()
        return torch.stack([growth, a * self.t * growth], -1), self.y - a * growth

    def restrict(self, chosen):
        pass

    def linearize(self, chosen):
        residuals = self.equations(self.points(on_trial=True))[1]
        self.evaluation[:] = torch.stack([residuals, self.y], -1).square().sum(-2)

    def step(self, chosen, damping):
        jacobian, residuals = self.equations(self.points())
        matrix, descent = jacobian.mT @ jacobian, jacobian.mT @ residuals[..., None]
        shift = damping * matrix.diagonal(0, -2, -1).mean(-1)
        move = torch.linalg.solve(matrix + shift[..., None, None] * torch.eye(2), descent)
        self.both = torch.where(
            torch.stack([self.sides, ~self.sides])[..., None], self.points() + move[..., 0], self.both
        )
        gain, length = (move * descent).sum((-2, -1)), move.norm(dim=(-2, -1))
        self.report[:] = torch.stack([gain, length, gain / length**2 / matrix.diagonal(0, -2, -1).mean(-1)], -1)

    def extent(self, evaluation):
        return torch.zeros_like(self.sides)


def run(y, is_wanted, iterations=100):
    descent = LevenbergMarquardt(Decays(y))
    descent.start()
    descent.run(1e-11, iterations, torch.tensor(is_wanted)[:, None])
    return descent.model.points(), descent.outcome.status


def data():
    t = torch.linspace(0, 1, 20)
    return t, 3 * (torch.tensor([-6.0, -1, 0.9, 2, 3, 5]).view(3, 2, 1) * t).exp() + 0.05 * torch.randn(3, 2, 20)


def test_each_problem_reaches_scipys_optimum():
    t, y = data()
    points, status = run(y, [True] * 3)
    assert (status == bt.SolverStatus.CONVERGED).all()
    for ours, own in zip(points.flatten(0, 1), array(y.flatten(0, 1))):
        limits = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
        close(ours, least_squares(lambda x, own=own: x[0] * np.exp(x[1] * array(t)) - own, [1, 1], **limits).x, 1e-7)


def test_skipped_and_unfinished_problems_are_not_called_converged():
    points, status = run(data()[1], [False, True, True], iterations=2)
    assert (status == bt.SolverStatus.ITERATION_LIMIT).all()
    close(points[0], 1, 0)
    assert (points[1:] != 1).any()
