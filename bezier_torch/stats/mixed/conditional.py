"""The uncertainty of a mixed model's subjects, given their samples and the model's variances."""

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

_FREE = 1e4  # times the samples' whole variance: only the ridge holds the mean there


def _white(space: JoinedGeometry, base: Tensor, batch: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    """Standard normal tangent vectors."""
    jets = []
    for (leaf, weights), (point,) in zip(space.factors, space.split(base)):
        if leaf.has_plain_metric:
            own = maps.tangent(leaf, point, normal((*batch, *point.shape), generator, base.device))
            own = own / leaf.metric_scale**0.5
        else:
            axes = leaf.basis(point)
            own = (normal((*batch, len(axes), 1, axes.shape[1]), generator, base.device) @ axes.flatten(2)).view(
                *batch, *point.shape
            )
        jets.append((scaled(torch.as_tensor(weights).rsqrt().expand(own.shape[: len(batch) + 1]), own),))
    return space.join(jets)[0]


@dataclass(frozen=True)
class Conditional(Uncertainty, kind="conditional"):
    """The uncertainty of each subject's spline, which allows for that of the mean too."""

    population: Population
    root: Tensor  # as in `Subjects`, like the weights
    weights: Tensor
    effects: Tensor
    freedom: Tensor  # of σ²: how many samples' worth are left to see the noise

    def to_state(self) -> State:
        return vars(self) | {"population": self.population.to_state()}

    @classmethod
    def from_state(cls, state: State) -> "Conditional":
        fields: State = dict(state, population=Population.from_state(state["population"]))
        return cls(**fields)

    @property
    def dof(self) -> Tensor:
        counts = self.population.counts
        return (1 - self.weights).sum(1) @ counts / counts.sum()

    def _variances(self, times: Tensor, index: Tensor) -> tuple[Tensor]:
        """(T, J + 1): along one direction of each group."""
        (shape, sizes, noise), roots = self.population.variances, self.root[index]
        values = Basis.of(self.population.layout, times.device).in_full(times)
        # The error is what the samples leave of the prior's variation, and the noise that comes with them.
        gains = (roots @ (values @ shape / noise).unsqueeze(2)) * self.weights[index] * sizes
        left = values.unsqueeze(1) - gains.mT @ roots
        priors = sizes.view(-1, 1, 1) * shape + noise * self.population.mean_covariance
        return (torch.einsum("tjk,jkl,tjl->tj", left, priors, left) + noise * gains.square().sum(1),)

    def squared_radii(self, times: Tensor, index: Tensor, level: float, is_prediction: bool) -> Tensor:
        counts, cost = self.population.counts, self.root[0].numel() + self.population.mean_covariance[:, 0].numel()
        (variances,) = in_blocks(self._variances, times, index, cost=cost)
        variances = variances + is_prediction * self.population.variances.noise
        total = variances @ counts
        shares = variances / total.unsqueeze(1)
        shape, sizes, noise = self.population.variances
        is_free = total > _FREE * (shape.trace() * sizes + noise) @ counts
        squared = Spread(total, shares**2 @ counts, shares**3 @ counts, self.freedom).squared_radius(level)
        return squared.masked_fill(is_free, torch.inf)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        population = self.population
        rows, frames, directions = population.surroundings()
        shape, sizes, noise = population.variances
        subjects, size = self.root.shape[:2]

        def white(*batch: int) -> Tensor:
            return directions.split(rows.tangent(frames.base, _white(rows.space, frames.base, batch, generator)))

        def root_of(matrices: Tensor) -> Tensor:
            values, vectors = torch.linalg.eigh(matrices)
            return vectors * values.clamp_min(0).sqrt().unsqueeze(-2)

        found = self.effects.new_empty((count, *self.effects.shape))
        for block in blocks(found, 4):
            # A draw from the prior, less what noisy samples of it would tell, is a draw of the error.
            draws = len(found[block])
            shift = directions.apply(
                torch.matmul, root_of(noise * population.mean_covariance), white(draws, 1, len(shape))
            )
            prior = shift + directions.times(sizes.sqrt(), root_of(shape) @ white(draws, subjects, len(shape)))
            values = self.root @ prior + noise.sqrt() * white(draws, subjects, size)
            told = (shape / noise) @ self.root.mT @ directions.times(self.weights * sizes, values)
            found[block] = frames.moved(self.effects + directions.join(prior - told))
        return rows.points(found).to(population.dtype)
