"""The linear mixed model, and its variances by restricted maximum likelihood.

Subject i gives `values` = `root` (shift + bᵢ) + noise, where a shift of the mean and the subject's own effects bᵢ are
(K + 1, P). The effects' covariance is `shape` ⊗ `sizes`: one over the control points, and one over the directions.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solvers.anderson import History, Systems
from ..._support.ranks import Ranks
from .directions import Directions

_PRIOR = 0.1  # subjects' worth of the first guess, which keeps variances from 0 and settles those that nothing tells
_SETTLED, _STEPS = 1e-2, 30  # a gain in deviance, of which a standard error is 1
_WORSE = 3.0  # times the least gain so far, at which mixing starts anew
_RIDGE = 1e-10


class Evidence(NamedTuple):
    """All that subjects' samples say, in as many rows as there are samples or control points, whichever is fewer."""

    root: Tensor  # (subjects, rows, K + 1)
    values: Tensor  # (subjects, rows, P)
    unexplained: Tensor  # the sum of squares that no spline would explain
    samples: int


class Variances(NamedTuple):
    shape: Tensor  # (K + 1, K + 1)
    sizes: Tensor  # (J + 1,): for each group of directions
    noise: Tensor  # σ²

    def logarithms(self) -> Tensor:
        values, vectors = torch.linalg.eigh(self.shape)
        shape = (vectors * values.clamp_min(1e-15 * values[-1]).log()) @ vectors.T
        return torch.cat([shape.flatten(), self.sizes.log(), self.noise.log().view(1)])

    def at(self, logarithms: Tensor) -> "Variances":
        shape, sizes, noise = logarithms.split([self.shape.numel(), len(self.sizes), 1])
        return Variances(torch.linalg.matrix_exp(shape.view_as(self.shape)), sizes.exp(), noise.exp()[0])


class Subjects(NamedTuple):
    """The evidence in rows that are independent under the model."""

    root: Tensor
    values: Tensor
    signals: Tensor  # (subjects, rows): the effects' variance in that of the noise, at the size 1
    weights: Tensor  # (subjects, rows, J + 1): the noise's share of the variance

    @staticmethod
    def of(root: Tensor, values: Tensor, variances: Variances) -> "Subjects":
        signals, turns = torch.linalg.eigh(root @ (variances.shape / variances.noise) @ root.mT)
        signals = signals.clamp_min(0)
        return Subjects(turns.mT @ root, turns.mT @ values, signals, 1 / (1 + signals.unsqueeze(2) * variances.sizes))

    def information(self, weights: Tensor) -> Tensor:
        """(J + 1, K + 1, K + 1): rootᵀ weights root over all subjects."""
        rows = self.root.flatten(0, 1)
        return torch.stack([(rows.T * each) @ rows for each in weights.flatten(0, 1).T])

    def effects(self, directions: Directions, variances: Variances, shift: Tensor | None = None) -> Tensor:
        """The most probable ones, split like the values and the shift."""
        left = self.values if shift is None else self.values - self.root @ shift
        pulls = self.root.mT @ directions.times(self.weights * variances.sizes, left)
        return (variances.shape / variances.noise) @ pulls


def mean_covariance(information: Tensor, penalty: Tensor) -> Tensor:
    """In units of the noise. Control points that the samples leave free stay where they are."""
    ridge = _RIDGE * information.diagonal(0, -2, -1).mean(-1) + 1e-15 * penalty.diagonal(0, -2, -1).amax(-1)
    identity = torch.eye(len(penalty), dtype=penalty.dtype, device=penalty.device)
    return torch.linalg.inv(information + penalty + ridge.view(-1, 1, 1) * identity)


def _roots(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the square root of a positive semidefinite matrix, and its inverse."""
    values, vectors = torch.linalg.eigh(matrix)
    roots = values.clamp_min(1e-15 * values[-1]).sqrt()
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T


class _Scores(NamedTuple):
    """What the steps of all variances need."""

    subjects: Subjects
    residuals: Tensor  # about the most probable effects, in units of σ
    shares: Tensor  # their expected squares. That the mean takes up some makes the likelihood a restricted one.
    information: Tensor  # on the mean
    covariance: Tensor

    def taken_by_the_mean(self) -> Tensor:
        """Of the information on the subjects' effects."""
        root, parts = self.subjects.root, []
        for weights, covariance in zip(self.subjects.weights.unbind(2), self.covariance):
            # In this order no subject needs a matrix of the control points' size, if it has fewer samples.
            weighted = root * weights.unsqueeze(2)
            parts.append(root.flatten(0, 1).T @ (weighted @ covariance @ weighted.mT @ root).flatten(0, 1))
        return torch.stack(parts)


class Likelihood(NamedTuple):
    evidence: Evidence  # about the best mean so far, with condensed values
    directions: Directions
    penalty: Tensor  # the mean's
    guess: Variances
    least_noise: Tensor
    ranks: Ranks

    def _scores(self, variances: Variances) -> _Scores:
        subjects = Subjects.of(self.evidence.root, self.evidence.values, variances)
        weights, rows = subjects.weights, subjects.root.flatten(0, 1)
        information = self.ranks.sum(subjects.information(weights))
        covariance = mean_covariance(information, self.penalty)
        leverages = torch.stack([((rows @ each) * rows).sum(1) for each in covariance], 1).view_as(weights)
        residuals = self.directions.times(weights, subjects.values) / variances.noise.sqrt()
        return _Scores(subjects, residuals, weights - leverages * weights**2, information, covariance)

    def _sizes(self, sizes: Tensor, scores: _Scores) -> tuple[Tensor, Tensor]:
        signals, squares = scores.subjects.signals.unsqueeze(2), self.directions.totals(scores.residuals**2)
        seen = sizes * self.ranks.sum((signals * squares).sum((0, 1))) + _PRIOR / sizes
        expected = sizes * self.directions.counts * self.ranks.sum((signals * scores.shares).sum((0, 1))) + _PRIOR
        return sizes * (seen / expected).sqrt(), ((seen - expected) * (seen / expected).log()).sum() / 2

    def _noise(self, noise: Tensor, scores: _Scores) -> tuple[Tensor, Tensor]:
        counts = self.directions.counts
        seen = self.ranks.sum(self.evidence.unexplained / noise + scores.residuals.square().sum())
        expected = self.ranks.sum(self.evidence.samples * counts.sum() - (counts * (1 - scores.shares)).sum())
        improved = (noise * (seen + _PRIOR) / (expected + _PRIOR)).clamp_min(self.least_noise)
        return improved, (seen - expected) * (improved / noise).log()

    def _shape(self, variances: Variances, scores: _Scores) -> tuple[Tensor, Tensor]:
        """In coordinates in which it is the identity."""
        (shape, sizes, noise), root = variances, scores.subjects.root
        half, inverse = _roots(shape)
        half = half / noise.sqrt()
        identity = torch.eye(len(shape), dtype=shape.dtype, device=shape.device)
        pulls = (half @ root.mT @ self.directions.times(sizes.sqrt(), scores.residuals)).transpose(0, 1).flatten(1)
        seen = self.ranks.sum(pulls @ pulls.T) + _PRIOR * inverse @ self.guess.shape @ inverse
        left = scores.information - self.ranks.sum(scores.taken_by_the_mean())
        expected = half @ torch.einsum("j,jkl->kl", sizes * self.directions.counts, left) @ half + _PRIOR * identity
        inner, outer = _roots(expected)
        change = outer @ _roots(inner @ seen @ inner)[0] @ outer
        improved = noise * half @ change @ half
        return (improved + improved.T) / 2, ((seen - expected) * (change - identity)).sum()

    def _improved(self, variances: Variances) -> tuple[Variances, Tensor]:
        """A step, and its gain to first order. Each variance is scaled by how much is seen of what is expected."""
        scores = self._scores(variances)
        steps = (
            self._shape(variances, scores),
            self._sizes(variances.sizes, scores),
            self._noise(variances.noise, scores),
        )
        improved, gains = zip(*steps)
        return Variances(*improved), torch.stack(gains).sum()

    def climb(self, variances: Variances) -> tuple[Variances, int | None]:
        """Returns likelier variances, and after how many steps they were good enough, or None if they are not yet."""
        x, best, least = variances.logarithms().unsqueeze(0), variances, math.inf
        history, last = History(x, Systems()), None
        for steps in range(_STEPS):
            improved, gain = self._improved(variances)
            if gain < _SETTLED:
                return variances, steps
            # Plain steps crawl where a variance is near 0, so they are mixed for as long as that helps.
            plain = improved.logarithms() - x
            if last is not None:
                history.add(last[0], plain - last[1])
            if gain > _WORSE * least:
                history = History(x, Systems())
            best, least = (improved, float(gain)) if gain < least else (best, least)
            step = history.step(plain)
            step = plain + (step - plain) / (step - plain).abs().max().clamp_min(1)
            x, last = x + step, (step, plain)
            variances = variances.at(x[0])
        return best, None
