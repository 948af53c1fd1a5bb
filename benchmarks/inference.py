"""How often the statistics are right, in simulated studies. The ratios here are errors and percentages."""

import statistics
from collections.abc import Iterator

import torch

import bezier_torch as bt
from tests import simulations
from tests.simulations import World

from .harness import Line, costs

_CURVES, _STUDIES, _COHORTS, _PERMUTATIONS = 2000, 2000, 20, 199


def _smoothing(name: str, world: World) -> Iterator[Line]:
    yield Line(
        name, "", "`auto`: error in that of the best fixed λ", [simulations.smoothing_loss(world, 40)], 1.2, True
    )
    t, _, y = simulations.wavy_tracks(world, 1000 if world.dimension < 4 else 20)
    chosen = bt.fit(world.manifold, t, y, (3,) * 15, smoothing="auto").smoothing
    auto = {
        "`auto`: time in that of one fit": (lambda: bt.fit(world.manifold, t, y, (3,) * 15, smoothing="auto"), 15.0)
    }
    yield from costs(name, lambda: bt.fit(world.manifold, t, y, (3,) * 15, smoothing=chosen), auto)


def _coverage(name: str, world: World) -> Iterator[Line]:
    for ratio, noise in ((1, "even noise"), (10, "one direction 10 times as noisy")):
        for kind, share in zip(("confidence", "prediction", "`sample`"), simulations.coverages(world, _CURVES, ratio)):
            yield Line(name, f"{share:.1%}", f"{kind}, {noise}: points off 95%", [abs(100 * share - 95)], 2, True)


def _mixed(name: str, world: World) -> Iterator[Line]:
    figures = zip(*(simulations.mixed_errors(world, 400) for _ in range(_COHORTS)))
    titles = "the mean's error", "the same at its worst time", "σ's relative error", "new subjects' error"
    for title, values, limit in zip(titles, figures, (0.07, 0.07, 0.15, 0.2)):
        yield Line(name, f"{statistics.median(values):.3f}", f"mixed model: {title}", list(values), limit, True)


def _tests(name: str, world: World) -> Iterator[Line]:
    unrelated, correlated, _ = simulations.linear_rejections(world, _STUDIES, _PERMUTATIONS)
    yield Line(name, "", "`linear_model`: % rejected, unrelated term", [100 * unrelated], 6, True)
    yield Line(name, "", "`linear_model`: % rejected, term correlated with the cause", [100 * correlated], 6, True)
    for statistic, studies, limit in (("welch", _STUDIES, 8), ("hotelling", _STUDIES // 5, None)):
        rate = simulations.false_alarms(world, statistic, studies, _PERMUTATIONS)
        yield Line(name, "", f"`{statistic}`: % rejected, unequal spreads", [100 * rate], limit, True)


def inference() -> Iterator[Line]:
    for name, world in simulations.WORLDS.items():
        for part in (_smoothing, _coverage, _mixed, _tests):
            torch.manual_seed(0)
            yield from part(name, world)
