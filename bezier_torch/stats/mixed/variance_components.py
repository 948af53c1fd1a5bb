"""Estimates the variance components of the linearised mixed model by restricted maximum likelihood (REML).

For subject i the model is

    responseᵢ = designᵢ (δ + bᵢ) + εᵢ

The increment δ of the fixed effects and the random effects bᵢ are `(K + 1, P)`. The errors εᵢ are isotropic with the
variance σ². The covariance of bᵢ is the Kronecker product of one over the control points and one over the directions.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solvers.anderson import History, Systems
from ..._support.ranks import Ranks
from .principal_directions import PrincipalDirections

# The starting values count as this many subjects. That keeps variances off 0, and settles those without any data.
_PRIOR_WEIGHT = 0.1
_DEVIANCE_TOLERANCE = 1e-2  # A change of one standard error changes the deviance by 1.
_MAX_STEPS = 30
_RESTART_FACTOR = 3.0  # Anderson's acceleration restarts when the gain exceeds its least value by this factor.
_RIDGE = 1e-10


class WorkingData(NamedTuple):
    """Holds the linearised model's data, reduced to R rows for each subject without loss of information.

    R is the smaller of the number of control points and the most samples that a subject has.

    Attributes:
        design: A square root of each subject's normal matrix, `(subjects, R, K + 1)`.
        response: The working response in the same rows, `(subjects, R, P)`.
        rss: The sum of squares that is left if each subject gets its own least-squares spline.
        samples: The number of samples with a positive weight.
    """

    design: Tensor
    response: Tensor
    rss: Tensor
    samples: int


class VarianceComponents(NamedTuple):
    """Holds the parameters of the random effects' covariance, and the residual variance.

    Attributes:
        point_covariance: The covariance over the control points, `(K + 1, K + 1)`.
        direction_scales: The factor on it in each group of `PrincipalDirections`, `(J + 1,)`.
        residual_variance: The variance σ² of the errors in each direction.
    """

    point_covariance: Tensor
    direction_scales: Tensor
    residual_variance: Tensor

    @property
    def relative_covariance(self) -> Tensor:
        """The covariance over the control points in units of σ²."""
        return self.point_covariance / self.residual_variance

    def to_unconstrained(self) -> Tensor:
        """Returns the logarithms of all components as one vector, any value of which stands for valid variances."""
        values, vectors = torch.linalg.eigh(self.point_covariance)
        matrix_log = (vectors * values.clamp_min(1e-15 * values[-1]).log()) @ vectors.T
        return torch.cat([matrix_log.flatten(), self.direction_scales.log(), self.residual_variance.log().view(1)])

    def from_unconstrained(self, parameters: Tensor) -> "VarianceComponents":
        """Returns the components, in the shapes of these, that a vector from `to_unconstrained` stands for."""
        sizes = [self.point_covariance.numel(), len(self.direction_scales), 1]
        matrix_log, log_scales, log_variance = parameters.split(sizes)
        return VarianceComponents(
            point_covariance=torch.linalg.matrix_exp(matrix_log.view_as(self.point_covariance)),
            direction_scales=log_scales.exp(),
            residual_variance=log_variance.exp()[0],
        )


class DecorrelatedData(NamedTuple):
    """Holds the working data after a rotation that makes each subject's rows independent under the model.

    Attributes:
        design: The rotated design matrices, `(subjects, R, K + 1)`.
        response: The rotated response.
        signal_to_noise: The random effects' variance over σ² in each row, at a direction scale of 1, `(subjects, R)`.
        weights: σ² over the marginal variance of each row in each group of directions, `(subjects, R, J + 1)`. These
            are the weights of generalised least squares.
    """

    design: Tensor
    response: Tensor
    signal_to_noise: Tensor
    weights: Tensor

    @staticmethod
    def of(design: Tensor, response: Tensor, variances: VarianceComponents) -> "DecorrelatedData":
        ratios, rotations = torch.linalg.eigh(design @ variances.relative_covariance @ design.mT)
        ratios = ratios.clamp_min(0)
        return DecorrelatedData(
            design=rotations.mT @ design,
            response=rotations.mT @ response,
            signal_to_noise=ratios,
            weights=1 / (1 + ratios.unsqueeze(2) * variances.direction_scales),
        )

    def information(self) -> Tensor:
        """Returns the information XᵀWX on the fixed effects for each group of directions, `(J + 1, K + 1, K + 1)`."""
        rows = self.design.flatten(0, 1)
        return torch.stack([(rows.T * each) @ rows for each in self.weights.flatten(0, 1).T])

    def conditional_modes(
        self, directions: PrincipalDirections, variances: VarianceComponents, increment: Tensor | None = None
    ) -> Tensor:
        """Returns the most probable random effects after an increment of the fixed ones. All are in split form."""
        residuals = self.response if increment is None else self.response - self.design @ increment
        scores = self.design.mT @ directions.scale(self.weights * variances.direction_scales, residuals)
        return variances.relative_covariance @ scores


def fixed_effects_covariance(information: Tensor, penalty: Tensor) -> Tensor:
    """Returns the covariance of the fixed effects in units of σ². A small ridge holds any that the data leave free."""
    ridge = _RIDGE * information.diagonal(0, -2, -1).mean(-1) + 1e-15 * penalty.diagonal(0, -2, -1).amax(-1)
    identity = torch.eye(len(penalty), dtype=penalty.dtype, device=penalty.device)
    return torch.linalg.inv(information + penalty + ridge.view(-1, 1, 1) * identity)


def _sqrt_and_inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the square root of a positive semidefinite matrix, and the inverse of that root."""
    values, vectors = torch.linalg.eigh(matrix)
    roots = values.clamp_min(1e-15 * values[-1]).sqrt()
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T


class _Moments(NamedTuple):
    """Holds the observed and the expected sizes of the residuals, from which every variance component is updated.

    Attributes:
        data: The decorrelated data.
        residuals: The residuals about the conditional modes, in units of σ.
        expected_squares: Their expected squares. They allow for the fitted mean, which is what makes this REML.
        information: The information on the fixed effects from all ranks.
        covariance: The covariance of the fixed effects in units of σ².
    """

    data: DecorrelatedData
    residuals: Tensor
    expected_squares: Tensor
    information: Tensor
    covariance: Tensor

    def information_lost_to_the_mean(self) -> Tensor:
        """Returns the part of the information on the random effects that estimating the fixed effects uses up."""
        design = self.data.design
        parts = []
        for weights, covariance in zip(self.data.weights.unbind(2), self.covariance):
            # In this order, a subject with few samples never needs a matrix of (K + 1)² entries.
            weighted = design * weights.unsqueeze(2)
            parts.append(design.flatten(0, 1).T @ (weighted @ covariance @ weighted.mT @ design).flatten(0, 1))
        return torch.stack(parts)


class RestrictedLikelihood(NamedTuple):
    """Maximises the REML criterion by fixed-point updates, which scale each variance by observed over expected squares.

    Each `_update` method returns a new value, and by how much that lowers the deviance to first order.

    Attributes:
        data: The working data about the current mean, with the response in compressed split form.
        directions: The groups of directions.
        penalty: The matrix of the smoothing penalty on the fixed effects.
        prior: The starting values, towards which the estimate is shrunk slightly.
        least_residual_variance: A lower bound on σ².
        ranks: The processes among which the subjects are spread.
    """

    data: WorkingData
    directions: PrincipalDirections
    penalty: Tensor
    prior: VarianceComponents
    least_residual_variance: Tensor
    ranks: Ranks

    def _moments(self, variances: VarianceComponents) -> _Moments:
        data = DecorrelatedData.of(self.data.design, self.data.response, variances)
        weights, rows = data.weights, data.design.flatten(0, 1)
        information = self.ranks.sum(data.information())
        covariance = fixed_effects_covariance(information, self.penalty)
        leverages = torch.stack([((rows @ each) * rows).sum(1) for each in covariance], 1).view_as(weights)
        return _Moments(
            data=data,
            residuals=self.directions.scale(weights, data.response) / variances.residual_variance.sqrt(),
            expected_squares=weights - leverages * weights**2,
            information=information,
            covariance=covariance,
        )

    def _update_direction_scales(self, scales: Tensor, moments: _Moments) -> tuple[Tensor, Tensor]:
        ratios = moments.data.signal_to_noise.unsqueeze(2)
        squares = self.directions.group_sums(moments.residuals**2)
        observed = scales * self.ranks.sum((ratios * squares).sum((0, 1))) + _PRIOR_WEIGHT / scales
        expected_in_one_direction = self.ranks.sum((ratios * moments.expected_squares).sum((0, 1)))
        expected = scales * self.directions.dimensions * expected_in_one_direction + _PRIOR_WEIGHT
        gain = ((observed - expected) * (observed / expected).log()).sum() / 2
        return scales * (observed / expected).sqrt(), gain

    def _update_residual_variance(self, variance: Tensor, moments: _Moments) -> tuple[Tensor, Tensor]:
        dimensions = self.directions.dimensions
        observed = self.ranks.sum(self.data.rss / variance + moments.residuals.square().sum())
        fitted_freedom = (dimensions * (1 - moments.expected_squares)).sum()
        expected = self.ranks.sum(self.data.samples * dimensions.sum() - fitted_freedom)
        updated = variance * (observed + _PRIOR_WEIGHT) / (expected + _PRIOR_WEIGHT)
        updated = updated.clamp_min(self.least_residual_variance)
        return updated, (observed - expected) * (updated / variance).log()

    def _update_point_covariance(self, variances: VarianceComponents, moments: _Moments) -> tuple[Tensor, Tensor]:
        # The update works on spherical random effects, for which the current covariance is the identity.
        covariance, scales, residual_variance = variances
        root, inverse_root = _sqrt_and_inverse(covariance)
        factor = root / residual_variance.sqrt()  # lme4's relative covariance factor Λ
        identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)

        modes = factor @ moments.data.design.mT @ self.directions.scale(scales.sqrt(), moments.residuals)
        modes = modes.transpose(0, 1).flatten(1)
        prior = _PRIOR_WEIGHT * inverse_root @ self.prior.point_covariance @ inverse_root
        observed = self.ranks.sum(modes @ modes.T) + prior

        information = moments.information - self.ranks.sum(moments.information_lost_to_the_mean())
        information = torch.einsum("j,jkl->kl", scales * self.directions.dimensions, information)
        expected = factor @ information @ factor + _PRIOR_WEIGHT * identity

        # This solves ratio · expected · ratio = observed, which for numbers is the root of observed / expected.
        inner, outer = _sqrt_and_inverse(expected)
        ratio = outer @ _sqrt_and_inverse(inner @ observed @ inner)[0] @ outer
        updated = residual_variance * factor @ ratio @ factor
        return (updated + updated.T) / 2, ((observed - expected) * (ratio - identity)).sum()

    def _update(self, variances: VarianceComponents) -> tuple[VarianceComponents, Tensor]:
        moments = self._moments(variances)
        updated, gains = zip(
            self._update_point_covariance(variances, moments),
            self._update_direction_scales(variances.direction_scales, moments),
            self._update_residual_variance(variances.residual_variance, moments),
        )
        return VarianceComponents(*updated), torch.stack(gains).sum()

    def maximise(self, variances: VarianceComponents) -> tuple[VarianceComponents, int | None]:
        """Returns the best variances found from a start, and the steps taken, or None if they did not converge."""
        parameters = variances.to_unconstrained().unsqueeze(0)
        best, least_gain = variances, math.inf
        history = History(parameters, Systems())
        previous = None
        for steps in range(_MAX_STEPS):
            updated, gain = self._update(variances)
            if gain < _DEVIANCE_TOLERANCE:
                return variances, steps
            # Plain steps crawl where a variance is near 0, so Anderson's acceleration is used as long as it helps.
            plain_step = updated.to_unconstrained() - parameters
            if previous is not None:
                previous_step, previous_plain_step = previous
                history.add(previous_step, plain_step - previous_plain_step)
            if gain > _RESTART_FACTOR * least_gain:
                history = History(parameters, Systems())
            if gain < least_gain:
                best, least_gain = updated, float(gain)
            extrapolation = history.step(plain_step) - plain_step
            step = plain_step + extrapolation / extrapolation.abs().max().clamp_min(1)
            parameters = parameters + step
            previous = step, plain_step
            variances = variances.from_unconstrained(parameters[0])
        return best, None
