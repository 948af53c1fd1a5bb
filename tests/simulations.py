"""Simulated studies with a known truth. The benchmarks run them in full, and the tests in small."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

import bezier_torch as bt


class World(NamedTuple):
    """A manifold with a geodesic of length 1 over the times 0 to 1, and an orthonormal frame that is parallel on it."""

    manifold: bt.Manifold
    origin: Tensor
    frame: Tensor  # (dimension, *P), whose first vector is the geodesic's velocity

    @staticmethod
    def of(manifold: bt.Manifold, *shape: int) -> "World":
        generator = torch.Generator("cpu").manual_seed(0)
        origin = manifold.projx(torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu"))
        return World(manifold, origin, manifold.geometry.basis(origin))

    @property
    def dimension(self) -> int:
        return len(self.frame)

    def noise(self, *batch: int) -> Tensor:
        return torch.randn((*batch, self.dimension), dtype=torch.float64)

    def _vectors(self, coordinates: Tensor) -> Tensor:
        return (coordinates @ self.frame.flatten(1).to(coordinates)).unflatten(-1, self.origin.shape)

    def place(self, t: Tensor, offsets: Tensor, noise: Tensor | None = None) -> Tensor:
        """The points at `offsets` (..., dimension) from the geodesic, and then moved by `noise`."""
        manifold, origin = self.manifold, self.origin.to(t)
        stride = self._vectors(torch.nn.functional.pad(t.unsqueeze(-1), (0, self.dimension - 1)))
        on_line = manifold.expmap(origin, stride)
        aside = manifold.expmap(on_line, manifold.transp(origin, on_line, self._vectors(offsets)))
        if noise is None:
            return aside
        return manifold.expmap(
            aside, manifold.transp(on_line, aside, manifold.transp(origin, on_line, self._vectors(noise)))
        )

    def wave(self, t: Tensor, turns: float) -> Tensor:
        """Offsets that swing so often."""
        return torch.nn.functional.pad(0.3 * (2 * math.pi * turns * t).sin().unsqueeze(-1), (1, self.dimension - 2))

    def arch(self, t: Tensor) -> Tensor:
        """Offsets that one cubic can follow."""
        return torch.nn.functional.pad((1.2 * t * (1 - t)).unsqueeze(-1), (1, self.dimension - 2))

    def rms(self, x: Tensor, y: Tensor) -> float:
        return float(self.manifold.dist2(x, y).mean().sqrt())


WORLDS = {
    "S²": World.of(bt.Sphere(), 3),
    "SO(3)": World.of(bt.SO3(), 3, 3),
    "Kendall 6×2": World.of(bt.Kendall(), 6, 2),
}


def even(count: int) -> Tensor:
    return torch.linspace(0, 1, count, dtype=torch.float64)


def wavy_tracks(world: World, curves: int) -> tuple[Tensor, Tensor, Tensor]:
    """Times, the true points, and noisy tracks."""
    t = even(120)
    return t, world.place(t, world.wave(t, 1.5)), world.place(t, world.wave(t, 1.5), 0.05 * world.noise(curves, 120))


def smoothing_loss(world: World, curves: int, values: int = 13) -> float:
    """The error with `smoothing="auto"`, in that of the best fixed value."""
    t, truth, y = wavy_tracks(world, curves)
    choices = ["auto", *torch.logspace(-1.5, 1.5, values).tolist()]
    errors = [world.rms(bt.fit(world.manifold, t, y, (3,) * 15, smoothing=each).spline(t), truth) for each in choices]
    return errors[0] / min(errors[1:])


def coverages(world: World, curves: int, ratio: float, level: float = 0.95) -> tuple[float, float, float]:
    """Of the radius for the true curve and for new samples, and of a like ball from 200 draws of 200 curves at most.

    One direction is `ratio` times as noisy as the rest.
    """
    manifold, t, later = world.manifold, even(40), even(13)
    truth = bt.fit(manifold, t, world.place(t, world.arch(t)), (3, 3)).spline
    sizes = torch.full((world.dimension,), 0.01 if ratio > 1 else 0.05, dtype=torch.float64)
    sizes[1] *= ratio

    def observed(times: Tensor) -> Tensor:
        return world.place(times, world.arch(times), sizes * world.noise(curves, len(times)))

    y = observed(t)
    fit, few = bt.fit(manifold, t, y, (3, 3)), bt.fit(manifold, t, y[:200], (3, 3))
    misses, new_misses = (manifold.dist(fit.spline(later), each) for each in (truth(later), observed(later)))
    drawn = manifold.dist(few.sample(200)(later), few.spline(later)).quantile(level, 0)
    radii = fit.radius(later, level), fit.radius(later, level, prediction=True)
    held = misses <= radii[0], new_misses <= radii[1], misses[:200] <= drawn
    confidence, prediction, sampled = (float(each.double().mean()) for each in held)
    return confidence, prediction, sampled


class Cohort(NamedTuple):
    """Subjects with their own offsets and slopes, whose visits fall within 30% of the range."""

    t: Tensor
    y: Tensor
    curves: Tensor  # the true ones, at `even(21)`

    @staticmethod
    def of(world: World, subjects: int, visits: int) -> "Cohort":
        """Offsets and slopes are 0.25 in each of two directions, and σ is 0.05."""
        t = 0.7 * torch.rand(subjects, 1, dtype=torch.float64) + 0.3 * torch.rand(subjects, visits, dtype=torch.float64)
        offsets, slopes = 0.25 * world.noise(2, subjects, 1) * (torch.arange(world.dimension) < 2)

        def observed(times: Tensor, noise: Tensor | float) -> Tensor:
            return world.place(times, world.arch(times), offsets + slopes * (times.unsqueeze(-1) - 0.5) + noise)

        return Cohort(t, observed(t, 0.05 * world.noise(subjects, visits)), observed(even(21), 0))


def mixed_errors(world: World, subjects: int) -> tuple[float, float, float, float]:
    """The mean's error on average and at its worst, σ's relative one, and new subjects' from two visits."""
    known, new, t = Cohort.of(world, subjects, 3), Cohort.of(world, 500, 2), even(21)
    model = bt.fit_hierarchical(world.manifold, known.t, known.y, 3, domain=(0, 1), random_effects=True)
    errors = world.manifold.dist(model.mean(t), world.place(t, world.arch(t)))
    new_error = world.manifold.dist(model.predict(new.t, new.y)(t), new.curves).mean()
    return float(errors.mean()), float(errors.max()), abs(float(model.noise) / 0.05 - 1), float(new_error)


def linear_rejections(world: World, studies: int, permutations: int) -> tuple[float, float, float]:
    """At the 5% level: the rates for a term that is unrelated, one that is correlated with the cause, and the cause."""
    counts = torch.zeros(3)
    for _ in range(studies):
        cause, other = torch.randn(2, 40, dtype=torch.float64)
        covariates = {"site": list("abcd") * 10, "proxy": 0.8 * cause + 0.6 * other, "cause": cause}
        x = world.place(0.2 * cause, 0.1 * world.noise(40))
        terms = bt.linear_model(world.manifold, x, covariates, permutations=permutations).terms
        counts += torch.stack([term.pvalue <= 0.05 for term in terms.values()])
    unrelated, correlated, true = (counts / studies).tolist()
    return unrelated, correlated, true


def false_alarms(world: World, statistic: str, studies: int, permutations: int) -> float:
    """At the 5% level, for equal means of 10 against 30 samples, of which the 10 are 2.5 times as wide."""
    count, still = 0, torch.zeros((), dtype=torch.float64)
    for _ in range(studies):
        x, y = (world.place(still, width * world.noise(size)) for size, width in ((10, 0.125), (30, 0.05)))
        count += bool(bt.two_sample_test(world.manifold, x, y, statistic, permutations).pvalue <= 0.05)
    return count / studies
