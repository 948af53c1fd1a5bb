"""The linear mixed model, and its variances by restricted maximum likelihood.

Subject i gives `values` = `root` (shift + bᵢ) + noise, where a shift of the mean and the subject's own effects bᵢ are
(K + 1, P). The effects' covariance is `shape` ⊗ `sizes`: one over the control points, and one over the directions.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers.mixing import History, Systems
from .._support.ranks import Ranks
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
    return torch.linalg.inv(
        information + penalty + torch.diag_embed(ridge.unsqueeze(-1).expand(*ridge.shape, information.shape[-1]))
    )


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(1e-15 * values[-1]) ** exponent) @ vectors.T


class Likelihood(NamedTuple):
    evidence: Evidence  # about the best mean so far, with condensed values
    directions: Directions
    penalty: Tensor  # the mean's
    guess: Variances
    least_noise: Tensor
    ranks: Ranks

    def _improved(self, variances: Variances) -> tuple[Variances, Tensor]:
        """A step, and its gain to first order. Each variance is scaled towards the size at which its score is 0."""
        (shape, sizes, noise), directions, total = variances, self.directions, self.ranks.sum
        subjects, counts = Subjects.of(*self.evidence[:2], variances), directions.counts
        weights, rows = subjects.weights, subjects.root.flatten(0, 1)
        information = total(subjects.information(weights))
        covariance = mean_covariance(information, self.penalty)
        # What the mean has taken up of each row is not seen, which makes the likelihood a restricted one.
        taken = torch.stack([((rows @ each) * rows).sum(1) for each in covariance], 1).view_as(weights) * weights**2
        left = directions.times(weights, subjects.values)
        squares = directions.totals(left**2) / noise

        signals = subjects.signals.unsqueeze(2)
        seen, expected = total(
            torch.stack([(signals * each).sum((0, 1)) for each in (squares, counts * (weights - taken))])
        )
        seen, expected = sizes * seen + _PRIOR / sizes, sizes * expected + _PRIOR
        new_sizes = sizes * (seen / expected).sqrt()
        gain = ((seen - expected) * (new_sizes / sizes).log()).sum()

        seen = total(self.evidence.unexplained / noise + squares.sum())
        expected = total(self.evidence.samples * counts.sum() - (counts * (1 - weights + taken)).sum())
        new_noise = (noise * (seen + _PRIOR) / (expected + _PRIOR)).clamp_min(self.least_noise)
        gain += (seen - expected) * (new_noise / noise).log()

        # The same for the shape, in coordinates in which it is the identity.
        half, identity = _power(shape / noise, 0.5), torch.eye(len(shape), dtype=shape.dtype, device=shape.device)
        pulls = (half @ subjects.root.mT @ directions.times(sizes.sqrt(), left)).transpose(0, 1).flatten(1)
        inverse = _power(shape, -0.5)
        seen = total(pulls @ pulls.T) / noise + _PRIOR * inverse @ self.guess.shape @ inverse
        expected = torch.einsum("j,jkl->kl", sizes * counts, information - self._restriction(subjects, covariance))
        expected = half @ expected @ half + _PRIOR * identity
        outer, inner = _power(expected, -0.5), _power(expected, 0.5)
        change = outer @ _power(inner @ seen @ inner, 0.5) @ outer
        gain += ((seen - expected) * (change - identity)).sum()
        new_shape = noise * half @ change @ half
        return Variances((new_shape + new_shape.T) / 2, new_sizes, new_noise), gain

    def _restriction(self, subjects: Subjects, covariance: Tensor) -> Tensor:
        parts = []
        for weights, own in zip(subjects.weights.unbind(2), covariance):
            informations = (subjects.root.mT * weights.unsqueeze(1)) @ subjects.root
            parts.append((informations @ own).transpose(0, 1).flatten(1) @ informations.flatten(0, 1))
        return self.ranks.sum(torch.stack(parts))

    def climb(self, variances: Variances) -> tuple[Variances, bool]:
        """Likelier variances, and whether the given ones were good enough."""
        x, best, least = variances.logarithms().unsqueeze(0), variances, math.inf
        history, last = History(x, Systems()), None
        for steps in range(_STEPS):
            improved, gain = self._improved(variances)
            if gain < _SETTLED:
                return variances, steps == 0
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
        return best, False
