"""Studies growth from landmarks: the trend, age from shape, predictions by a mixed model, and a group test.

The table has columns for the subject, its age, optionally `group`, and x1, y1[, z1], x2, ... Time is log age.
"""

import argparse
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import common
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from torch import Tensor

import bezier_torch as bt

SHAPES = bt.Kendall()
AGE = re.compile(r"(\b|_)(age|t|time|day|week|month|year|frame|visit)s?(\b|_)")
FOLDS, KNOWN_VISITS = 6, 3


class Study(NamedTuple):
    """Holds all visits, sorted by subject and then by age."""

    t: Tensor
    shapes: Tensor
    subjects: Tensor

    @property
    def domain(self) -> tuple[Tensor, Tensor]:
        return self.t.min(), self.t.max()

    @property
    def is_own(self) -> Tensor:
        """A mask `(subjects, samples)` that says which samples belong to each subject."""
        return self.subjects == torch.arange(self.subjects.max() + 1)[:, None]


def simulated() -> tuple[pd.DataFrame, Tensor]:
    """Simulates octagons that lengthen and bend with age. One group is a little taller."""
    random, subjects, ages = np.random.default_rng(0), np.arange(16).repeat(8), np.tile(np.geomspace(7, 150, 8), 16)
    growth, corners = np.log(ages / 7)[:, None] / 3, np.arange(8) * np.pi / 4
    x = np.cos(corners) * (1 + 0.7 * growth - 0.2 * growth**2)
    y = np.sin(corners) * (1 + 0.06 * (subjects[:, None] % 2)) + 0.25 * growth**2 * np.cos(2 * corners)
    noise = random.normal(0, 0.015, (16, 8, 2))[subjects] + random.normal(0, 0.01, (128, 8, 2))
    table = pd.DataFrame({"subject": subjects, "age": ages, "group": np.where(subjects % 2, "tall", "short")})
    return table, torch.from_numpy(np.stack([x, y], -1) + noise)


def read(path: Path) -> tuple[pd.DataFrame, Tensor]:
    """Reads a table and its shapes, and drops the shapes that lack a landmark, of which the reader warns."""
    found = bt.io.read_landmarks(path)
    is_whole, table = found.landmarks.isfinite().all((1, 2)), pd.DataFrame(found.table, range(len(found)))
    return table.rename(columns=str.lower)[is_whole.numpy()], found.landmarks[is_whole]


def study_of(table: pd.DataFrame, shapes: Tensor, column: str) -> tuple[Study, pd.DataFrame]:
    """Returns the study that a table describes, and the table sorted in the same order."""
    ages = ["age"] if "age" in table else [name for name in table if AGE.search(name)]
    if len(ages) != 1:
        raise ValueError(f"It is not clear which of the columns {list(table)} is the age. Name that one 'age'.")
    column = column or next((name for name in table if name not in (*ages, "group")), "subject")
    if column not in table or (table[column].isna() | (table[column] == "")).any():
        raise ValueError(f"The column {column!r} must name each row's subject. Choose another with --subject.")
    subjects = pd.factorize(table[column])[0]
    age = common.numbers({ages[0]: table[ages[0]].to_numpy()}, *ages)[:, 0]
    if not (age > 0).all() or len(set(subjects)) < 3:
        raise ValueError("The study needs a positive age in each row, and at least three subjects.")
    order = np.lexsort((age, subjects))
    print(f"{len(age)} shapes of {subjects.max() + 1} subjects, by the column {column!r}.")
    study = Study(torch.tensor(age[order]).log(), SHAPES.projx(shapes[order]), torch.tensor(subjects[order]))
    return study, table.iloc[order]


def best_trend(study: Study) -> bt.SplineFitResult:
    """Fits curves of several degrees, and returns the one with the least cross-validation error."""
    degrees = range(min(5, len(study.t.unique())))
    errors = bt.cross_validate(SHAPES, study.t, study.shapes, list(degrees))
    fits = [bt.fit(SHAPES, study.t, study.shapes, degree) for degree in degrees]
    for degree, fit, error in zip(degrees, fits, errors):
        print(f"degree {degree}: R² {fit.r2:.4f}, held-out error {error.sqrt():.4f}")
    return fits[errors.argmin()]


def check_bending(study: Study) -> None:
    """Tests whether the path of growth bends, and does not merely change its pace along a geodesic.

    A cubic would beat a geodesic in both cases, so the geodesic first gets its best pace.
    """
    t = (study.t - study.t.mean()) / study.t.std()
    pace = t
    for _ in range(8):
        paced = bt.fit(SHAPES, pace, study.shapes, 1, domain=(2 * pace.min(), 2 * pace.max()))
        places = paced.spline.project(study.shapes)
        pace = bt.fit(bt.Euclidean(), t, places[:, None], 3).spline(t)[:, 0]
    across = bt.normalize(paced.spline, places, study.shapes, 0.0)  # Nothing along the geodesic is left.
    covariates = {"subject": study.subjects.numpy().astype(str), "pace": pace, "bend": torch.stack([t**2, t**3], 1)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot test 'subject'")
        model = bt.linear_model(SHAPES, across, covariates, blocks=study.subjects, generator=common.seeded())
    bend = model.terms["bend"]
    print(f"A geodesic at its best cubic pace: R² {paced.r2:.4f}. That the path bends too: p = {bend.pvalue:.3f}.")


def ages_from_shapes(study: Study, trend: bt.SplineFitResult) -> Tensor:
    """Estimates each sample's age from its shape, by a trend that was fitted without its subject."""
    without = bt.fit(SHAPES, study.t, study.shapes, trend.spline.degrees, weights=~study.is_own, domain=study.domain)
    guesses, ages = without.spline.project(study.shapes, index=study.subjects), study.t.exp()
    print(f"Age from shape, leaving one subject out: mean absolute error {(guesses.exp() - ages).abs().mean():.1f}.")

    shown = int((study.t - study.t.median()).abs().argmin())
    levels = torch.tensor([0.025, 0.975], dtype=torch.float64)
    curves = without.sample(400, common.seeded())[:, int(study.subjects[shown])]
    low, high = curves.project(study.shapes[shown]).quantile(levels).exp()
    least, most = (guesses[shown] + (study.t - guesses).quantile(levels)).exp()
    print(f"One shape of the age {ages[shown]:.3g} gets {guesses[shown].exp():.1f}. At 95%, the trend's uncertainty")
    print(f"  allows {low:.1f} to {high:.1f}; with the subjects' scatter about it, {least:.1f} to {most:.1f}.")
    return guesses.exp()


def mixed_model(study: Study, is_used: Tensor) -> bt.HierarchicalResult:
    t, shapes, subjects = (each[is_used] for each in study)
    degree = min(3, len(t.unique()) - 1)
    return bt.fit_hierarchical(SHAPES, t, shapes, degree, groups=subjects, domain=study.domain, random_effects=True)


def predict_last_shapes(study: Study) -> None:
    """Predicts each subject's last shape from its first visits, by a mixed model of other subjects."""
    counts = study.subjects.bincount()
    visits = torch.arange(len(study.t)) - (counts.cumsum(0) - counts)[study.subjects]
    is_long = counts[study.subjects] > KNOWN_VISITS
    errors = []
    for fold in (study.subjects % FOLDS)[is_long].unique():
        is_new = study.subjects % FOLDS == fold
        model = mixed_model(study, ~is_new)
        early = is_new & is_long & (visits < KNOWN_VISITS)
        last = is_new & is_long & (visits == counts[study.subjects] - 1)
        own = model.predict(study.t[early], study.shapes[early], study.subjects[early])(study.t[last, None])[:, 0]
        guesses = torch.stack([own, model.mean(study.t[last]), study.shapes[early & (visits == KNOWN_VISITS - 1)]])
        errors.append(SHAPES.dist(guesses, study.shapes[last]))
    if errors:
        own, mean, same = torch.cat(errors, 1).mean(1)
        print(f"The last shape from the first {KNOWN_VISITS}: off by {own:.4f} with the mixed model,")
        print(f"  {mean:.4f} with its mean alone, and {same:.4f} if nothing changed.")


def compare_groups(labels: pd.Series, shapes: Tensor) -> None:
    if len(names := labels[labels != ""].dropna().unique()[:2]) < 2:
        raise ValueError("The group test needs two groups.")
    first, second = (shapes[(labels == name).to_numpy(copy=True)] for name in names)
    for statistic in ("hotelling", "bhattacharyya", "welch"):
        test = bt.two_sample_test(SHAPES, first, second, statistic, generator=common.seeded())
        print(f"{names[0]} against {names[1]}: {statistic} {test.statistic:.3f}, p = {test.pvalue:.3f}")


def main(arguments: argparse.Namespace) -> None:
    print(f"The shapes are {arguments.table or 'simulated'}.")
    study, table = study_of(*(read(arguments.table) if arguments.table else simulated()), arguments.subject.lower())
    t, landmarks, subjects = study
    ages = t.exp()
    trend = best_trend(study)
    if len(t.unique()) > 3 and len(t) > subjects.max() + 4:
        check_bending(study)
    guesses = ages_from_shapes(study, trend)

    at_one_age = bt.normalize(trend.spline, t, landmarks, t.median())
    before, after = (bt.pga(SHAPES, each).total_variance for each in (landmarks, at_one_age))
    print(f"Moving all shapes to the age {ages.median():.3g} takes their variance from {before:.5f} to {after:.5f}.")

    model = mixed_model(study, torch.ones_like(t, dtype=torch.bool))
    modes = model.pga()
    share = modes.variances[0] / modes.total_variance
    print(f"The mixed model: σ {model.noise:.4f}, and {share:.0%} of the subjects' variance in one mode.")
    predict_last_shapes(study)

    if arguments.groups:
        labels, shapes = read(arguments.groups)
        if "group" not in labels:
            raise ValueError(f"{arguments.groups} has no column `group`.")
        compare_groups(labels.group, shapes)
    elif "group" in table:  # A subject's visits are not independent, so each subject counts once.
        compare_groups(table.group.groupby(subjects.numpy()).first(), bt.frechet_mean(SHAPES, at_one_age, study.is_own))

    figure = plt.figure(figsize=(13, 4.3), layout="constrained")
    projection = "3d" if landmarks.shape[2] == 3 else None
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
