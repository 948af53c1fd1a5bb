"""Computes the uncertainty of a mixed model's subjects, given their samples and the variance components."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._support.blocks import blocks, in_blocks
from ..._support.pickling import State
from ..._support.tensors import scaled
from ...manifolds.kernels import maps
from ...manifolds.products.joined import JoinedGeometry
from ...regression.uncertainty.draws import normal
from ...regression.uncertainty.interface import Uncertainty
from ...regression.uncertainty.noise import Spread
from ...splines.basis import Basis
from .population import Population

# Where the variance exceeds the samples' total variance by this factor, only the ridge holds the mean.
_UNDETERMINED = 1e4


def _standard_normal(
    space: JoinedGeometry, base: Tensor, batch: tuple[int, ...], generator: torch.Generator | None
) -> Tensor:
    """Draws tangent vectors `(*batch, P)` at a point, whose covariance is the identity in the manifold's metric."""
    jets = []
    for (leaf, weights), (point,) in zip(space.factors, space.split(base)):
        if leaf.has_plain_metric:
            vectors = maps.tangent(leaf, point, normal((*batch, *point.shape), generator, base.device))
            vectors = vectors / leaf.metric_scale**0.5
        else:
            axes = leaf.basis(point)
            coefficients = normal((*batch, len(axes), 1, axes.shape[1]), generator, base.device)
            vectors = (coefficients @ axes.flatten(2)).view(*batch, *point.shape)
        scales = torch.as_tensor(weights).rsqrt().expand(vectors.shape[: len(batch) + 1])
        jets.append((scaled(scales, vectors),))
    return space.join(jets)[0]


def _covariance_factor(covariances: Tensor) -> Tensor:
    """Returns matrices A for which AAᵀ is the covariance, which may be singular."""
    values, vectors = torch.linalg.eigh(covariances)
    return vectors * values.clamp_min(0).sqrt().unsqueeze(-2)


@dataclass(frozen=True)
class ConditionalVariance(Uncertainty, kind="conditional"):
    """Describes the uncertainty of each subject's spline, including that of the mean.

    Attributes:
        population: The fitted model.
        design: The design matrices of `DecorrelatedData`, `(subjects, R, K + 1)`.
        weights: The weights of generalised least squares for their rows, `(subjects, R, J + 1)`.
        effects: The conditional modes of the random effects, `(subjects, K + 1, P)`.
        residual_dof: The degrees of freedom that are left to estimate σ², in samples.
    """

    population: Population
    design: Tensor
    weights: Tensor
    effects: Tensor
    residual_dof: Tensor

    def to_state(self) -> State:
        return vars(self) | {"population": self.population.to_state()}

    @classmethod
    def from_state(cls, state: State) -> "ConditionalVariance":
        fields: State = dict(state, population=Population.from_state(state["population"]))
        return cls(**fields)

    @property
    def dof(self) -> Tensor:
        dimensions = self.population.dimensions
        return (1 - self.weights).sum(1) @ dimensions / dimensions.sum()

    def _error_variances(self, times: Tensor, index: Tensor) -> tuple[Tensor]:
        """Returns the variance of the subjects' curves at T times along one direction of each group, `(T, J + 1)`."""
        covariance, scales, residual_variance = self.population.variances
        design = self.design[index]
        basis = Basis.of(self.population.layout, times.device).in_full(times)
        gains = (design @ (basis @ covariance / residual_variance).unsqueeze(2)) * self.weights[index] * scales
        # The error is the part of the prior's variation that the samples do not reveal, plus the noise that they bring.
        unrevealed = basis.unsqueeze(1) - gains.mT @ design
        priors = scales.view(-1, 1, 1) * covariance + residual_variance * self.population.mean_covariance
        from_prior = torch.einsum("tjk,jkl,tjl->tj", unrevealed, priors, unrevealed)
        return (from_prior + residual_variance * gains.square().sum(1),)

    def squared_radii(self, times: Tensor, index: Tensor, level: float, is_prediction: bool) -> Tensor:
        dimensions = self.population.dimensions
        covariance, scales, residual_variance = self.population.variances
        cost = self.design[0].numel() + self.population.mean_covariance[:, 0].numel()
        (variances,) = in_blocks(self._error_variances, times, index, cost=cost)
        variances = variances + is_prediction * residual_variance
        total = variances @ dimensions
        shares = variances / total.unsqueeze(1)
        spread = Spread(total, shares**2 @ dimensions, shares**3 @ dimensions, self.residual_dof)
        is_undetermined = total > _UNDETERMINED * (covariance.trace() * scales + residual_variance) @ dimensions
        return spread.squared_radius(level).masked_fill(is_undetermined, torch.inf)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        population = self.population
        rows, frames, directions = population.coordinates()
        covariance, scales, residual_variance = population.variances
        subjects, design_rows, points = self.design.shape
        mean_factor = _covariance_factor(residual_variance * population.mean_covariance)
        effects_factor = _covariance_factor(covariance)

        def noise(*batch: int) -> Tensor:
            vectors = _standard_normal(rows.space, frames.base, batch, generator)
            return directions.split(rows.tangent(frames.base, vectors))

        polygons = self.effects.new_empty((count, *self.effects.shape))
        for block in blocks(polygons, 4):
            # By Matheron's rule, a draw of the error is a draw from the prior minus its estimate from noisy samples.
            draws = len(polygons[block])
            mean_error = directions.matmul(mean_factor, noise(draws, 1, points))
            prior = mean_error + directions.scale(scales.sqrt(), effects_factor @ noise(draws, subjects, points))
            response = self.design @ prior + residual_variance.sqrt() * noise(draws, subjects, design_rows)
            weighted = directions.scale(self.weights * scales, response)
            estimate = population.variances.relative_covariance @ self.design.mT @ weighted
            polygons[block] = frames.retract(self.effects + directions.join(prior - estimate))
        return rows.points(polygons).to(population.dtype)
