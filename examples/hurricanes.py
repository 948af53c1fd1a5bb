"""Repeats the paper's hurricane study: a spline for each storm, the mean track, its modes, and the intensity."""

import argparse
from pathlib import Path

import common
import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.svm import SVC

import bezier_torch as bt

CLASSES = ("below 64 kt", "64 to 112 kt", "113 kt or more")


def accuracy(scores: np.ndarray, classes: np.ndarray) -> str:
    """Returns, as text, the cross-validated accuracy with which a classifier finds the storms' classes."""
    sizes = np.unique(classes, return_counts=True)[1]
    if len(sizes) < 2 or sizes.min() < 3:
        return "not measured, for lack of storms in a class"
    classifier = SVC(kernel="rbf", gamma=0.7, C=3, class_weight="balanced")
    folds = RepeatedStratifiedKFold(n_splits=3, n_repeats=40, random_state=0)
    return f"{cross_val_score(classifier, scores, classes, cv=folds, scoring='balanced_accuracy').mean():.3f}"


def main(arguments: argparse.Namespace) -> None:
    storms = common.storms(arguments.hurdat2)
    t = torch.arange(len(storms.t))  # As in the paper, a storm's fixes count as evenly spaced.
    winds = storms.wind.nan_to_num(-1).split(storms.groups.bincount().tolist())
    peaks = np.array([float(wind.max()) for wind in winds])
    classes, is_known = np.digitize(peaks, [64, 113]), peaks >= 0

    figure, axes = plt.subplots(2, 2, figsize=(12, 9), layout="constrained")
    for metric, (left, right) in zip(("sasaki", "integral"), axes):
        model = bt.fit_hierarchical(
            bt.Sphere(), t, storms.points, (3, 3), groups=storms.groups, domain="each", metric=metric
        )
        modes, name = model.pga(), metric.capitalize()
        print(f"{name} metric")
        print(f"  mean R² of the fits: {model.subjects.r2.mean():.5f}")
        knots = torch.stack(bt.io.to_latlon(model.mean([0, 1, 2])), 1)
        print(f"  the mean's knots (degrees north, east): {knots.numpy().round(3).tolist()}")
        print(f"  leading variances: {modes.variances[:4].numpy().round(5).tolist()} of {modes.total_variance:.5f}")
        print(f"  balanced accuracy for the peak wind: {accuracy(modes.scores.numpy()[is_known], classes[is_known])}")

        bt.plot.map(model.subjects.spline, coastlines=True, ax=left, color="0.8", linewidth=0.5)
        if len(modes.variances) >= 2:
            bt.plot.modes(modes, ax=left)
            for number, label in enumerate(CLASSES):
                right.scatter(*modes.scores[is_known & (classes == number), :2].T, s=14, label=label)
            right.set(xlabel="first mode", ylabel="second mode", title="Scores by peak wind")
            right.legend()
        bt.plot.map(model.mean, ax=left, color="black", linewidth=3).set_title(f"{name} mean and first mode")
    common.save(figure, arguments.output / "hurricanes.png")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("hurdat2", nargs="?", type=Path, help="a HURDAT2 file (default: the embedded storms)")
    common.run(main, options)
