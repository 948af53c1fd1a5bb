"""Finds what changes a gait, from a linear model of closed splines that are fitted to cycles of hip rotations.

The table has a row for each rotation: `cycle`, `percent` of it, `qw`, `qx`, `qy`, `qz`, and the cycle's conditions.
"""

import argparse
import itertools
from pathlib import Path

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from scipy.spatial.transform import Rotation

import bezier_torch as bt

ROTATIONS, SAMPLE = bt.UnitQuaternions(), ["percent", "qx", "qy", "qz", "qw"]


def simulated() -> dict[str, np.ndarray]:
    """Simulates gait cycles that depend on the volunteer and the sensor's position, but not on sensor or pathway."""
    random, phase = np.random.default_rng(0), np.tile(np.arange(50) / 50 * 2 * np.pi, 64)
    conditions = np.array(list(itertools.product(range(2), range(4), range(4), range(2)))).repeat(50, 0)
    cycle, (volunteer, _, position, _) = np.arange(64).repeat(50), conditions.T
    spins = np.stack([(0.2 + 0.05 * volunteer) * np.sin(phase), 0.1 * np.cos(2 * phase + 0.3 * position), 0 * phase], 1)
    spins += random.normal(0, 0.02, (64, 3))[cycle] * np.cos(phase)[:, None] + random.normal(0, 0.005, spins.shape)
    columns = [cycle, *conditions.T, phase * 50 / np.pi, *Rotation.from_rotvec(spins).as_quat().T]
    return dict(zip(["cycle", "volunteer", "sensor", "position", "pathway", *SAMPLE], columns))


def conditions_of(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the columns that describe the cycles, as factors with a row for each cycle."""
    if "cycle" not in table or table.cycle.isna().any():
        raise ValueError("The table needs a column 'cycle', with an entry in each row.")
    by_cycle = table.drop(columns=SAMPLE).groupby("cycle")
    if changing := [name for name, counts in by_cycle.nunique().items() if counts.max() > 1]:
        raise ValueError(f"The column {changing[0]!r} changes within a cycle, so it is no condition. Remove it.")
    return by_cycle.first().astype("category").loc[:, lambda conditions: conditions.nunique() > 1]


def main(arguments: argparse.Namespace) -> None:
    columns = bt.io.read_table(arguments.table) if arguments.table else simulated()
    samples, table = common.numbers(columns, *SAMPLE), pd.DataFrame(columns).rename(columns=str.lower)
    conditions, degrees = conditions_of(table), (3,) * arguments.segments
    fit = bt.fit(ROTATIONS, samples[:, 0], samples[:, 1:], degrees, groups=table.cycle, closed=True, domain=(0, 100))
    print(
        f"{len(conditions)} {'' if arguments.table else 'simulated '}cycles, fitted with a mean R² {fit.r2.mean():.4f}."
    )

    space = bt.SasakiBezierfold(ROTATIONS, arguments.segments, closed=True)
    cycles = space.encode(fit.spline)
    model = bt.linear_model(space, cycles, conditions, generator=common.seeded())
    print(model)
    found = [name for name, term in model.terms.items() if term.pvalue <= 0.05 / len(model.terms)]
    print(f"At 5% for all terms together, the gait changes with: {', '.join(found) or 'none of them'}.")

    phases = torch.linspace(0, arguments.segments, 101)
    figure, axes = plt.subplots(
        1, len(model.terms), figsize=(13, 3.6), sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (name, term) in zip(axes[0], model.terms.items()):
        levels = conditions[name].cat.categories
        means = [bt.frechet_mean(space, model.predict(conditions.assign(**{name: level}))) for level in levels]
        first, *others = space.decode(torch.stack(means))(phases)
        for level, other in zip(levels[1:], others):
            ax.plot(ROTATIONS.dist(other, first).rad2deg(), label=f"{level} against {levels[0]}".replace("$", r"\$"))
        ax.set(xlabel="percent of the cycle", title=f"{name}: R² {term.r2:.3f}, p = {term.pvalue:.3f}")
        ax.legend()
    axes[0, 0].set_ylabel("angle between the gaits (°)")
    common.save(figure, arguments.output / "hips.png")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("table", nargs="?", type=Path, help="a CSV file (default: simulated)")
    options.add_argument("--segments", type=int, default=6, help="cubics in each spline (default: 6)")
    common.run(main, options)
