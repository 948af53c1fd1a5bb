"""Growth from landmarks: the trend's degree, age from shape, removing the trend, the mean trajectory, a group test.

The table has columns for the subject, its age, optionally `group`, and x1, y1[, z1], x2, ... Time is log age.
"""

import argparse
from pathlib import Path

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import readers
import torch

import bezier_torch as bt

SHAPES = bt.Kendall()


def simulated() -> tuple[pd.DataFrame, np.ndarray]:
    """Octagons that lengthen and bend with age. One group is a little taller."""
    random, subjects, ages = np.random.default_rng(0), np.arange(16).repeat(8), np.tile(np.geomspace(7, 150, 8), 16)
    growth, corners = np.log(ages / 7)[:, None] / 3, np.arange(8) * np.pi / 4
    x = np.cos(corners) * (1 + 0.7 * growth - 0.2 * growth**2)
    y = np.sin(corners) * (1 + 0.06 * (subjects[:, None] % 2)) + 0.25 * growth**2 * np.cos(2 * corners)
    noise = random.normal(0, 0.015, (16, 8, 2))[subjects] + random.normal(0, 0.01, (128, 8, 2))
    table = pd.DataFrame({"subject": subjects, "age": ages, "group": np.where(subjects % 2, "tall", "short")})
    return table, np.stack([x, y], -1) + noise


def compare_groups(labels: pd.Series, shapes: torch.Tensor) -> None:
    if len(names := labels[labels != ""].unique()[:2]) < 2:
        raise ValueError("The group test needs two groups.")
    first, second = (shapes[(labels == name).to_numpy(copy=True)] for name in names)
    for statistic in ("hotelling", "bhattacharyya"):
        test = bt.two_sample_test(SHAPES, first, second, statistic, generator=torch.Generator().manual_seed(0))
        print(f"{names[0]} against {names[1]}: {statistic} {test.statistic:.3f}, p = {test.pvalue:.3f}")


def main(arguments: argparse.Namespace) -> None:
    table, landmarks = readers.read_landmarks(arguments.table, has_age=True) if arguments.table else simulated()
    column = arguments.subject.lower() or next((name for name in table if name not in ("age", "group")), "subject")
    if column not in table or (table[column] == "").any():
        raise ValueError(f"The column {column!r} must name each row's subject. Choose another with --subject.")
    subjects, ages = torch.tensor(pd.factorize(table[column])[0]), torch.tensor(table.age.to_numpy())
    if ages.min() <= 0 or subjects.max() < 1:
        raise ValueError("The study needs positive ages and at least two subjects.")
    t, count = ages.log(), int(subjects.max()) + 1
    print(f"{len(t)} {'' if arguments.table else 'simulated '}shapes of {count} subjects, by the column {column!r}.")

    degrees = range(min(5, len(t.unique())))
    errors = bt.cross_validate(SHAPES, t, landmarks, list(degrees))
    fits = [bt.fit(SHAPES, t, landmarks, degree) for degree in degrees]
    for degree, fit, error in zip(degrees, fits, errors):
        print(f"degree {degree}: R² {fit.r2:.4f}, held-out error {error.sqrt():.4f}")
    trend, domain = fits[errors.argmin()].spline, (t.min(), t.max())

    others = subjects != torch.arange(count)[:, None]  # one fit for each subject, without it
    without = bt.fit(SHAPES, t, landmarks, trend.degrees, weights=others, domain=domain).spline
    guesses = without.project(landmarks, index=subjects).exp()
    print(f"Age from shape, leaving one subject out: mean absolute error {(guesses - ages).abs().mean():.1f}.")

    at_one_age = bt.normalize(trend, t, landmarks, t.median())
    before, after = (bt.pga(SHAPES, each).total_variance for each in (landmarks, at_one_age))
    print(f"Moving all shapes to the age {ages.median():.3g} takes their variance from {before:.5f} to {after:.5f}.")

    model = bt.fit_hierarchical(SHAPES, t, landmarks, 3, groups=subjects, domain=domain)
    modes = model.pga()
    print(f"The mean trajectory's first mode holds {modes.variances[0] / modes.total_variance:.0%} of the variance.")

    if arguments.groups:
        labels, shapes = readers.read_landmarks(arguments.groups)
        if "group" not in labels:
            raise ValueError(f"{arguments.groups} has no column `group`.")
        compare_groups(labels.group, torch.tensor(shapes))
    elif "group" in table:  # A subject's visits are not independent, so each subject counts once.
        compare_groups(table.group.groupby(subjects.numpy()).first(), bt.frechet_mean(SHAPES, at_one_age, ~others))

    figure, projection = plt.figure(figsize=(13, 4.3), layout="constrained"), "3d" if landmarks.shape[2] == 3 else None
    bt.plot.landmarks(model.mean, landmarks, ax=figure.add_subplot(131, projection=projection)).set_title("Mean growth")
    bt.plot.modes(modes, spread=3, ax=figure.add_subplot(132, projection=projection)).set_title(
        "First mode to ±3σ, at the end"
    )
    ax = figure.add_subplot(133, xlabel="age", ylabel="age from shape", xscale="log", yscale="log")
    ax.plot(ages, guesses, ".", ages, ages, "k-", linewidth=0.6)
    common.save(figure, arguments.output / "growth.png")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("table", nargs="?", type=Path, help="a CSV file (default: simulated)")
    options.add_argument("--subject", default="", help="the subjects' column (default: the first one of labels)")
    options.add_argument(
        "--groups", type=Path, help="a table with a column `group`, whose first two are tested instead"
    )
    common.run(main, options)
