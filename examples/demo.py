"""Fits all embedded storms with two cubic segments, then finds the mean track and its first mode."""

import argparse
import time
import warnings

import common
import matplotlib.pyplot as plt

import bezier_torch as bt


def main(arguments: argparse.Namespace) -> None:
    storms, info = common.storms(None), bt.build_info()
    warnings.simplefilter("ignore", bt.UnderdeterminedWarning)  # They are counted below.
    start = time.perf_counter()
    fit = bt.fit(bt.Sphere(), storms.t, storms.points, degrees=(3, 3), groups=storms.groups)
    elapsed = time.perf_counter() - start
    print(f"Fitted in {1000 * elapsed:.0f} ms on the {info.backend} back end, with {info.instruction_set}.")
    print(f"R²: mean {fit.r2.mean():.4f}, median {fit.r2.median():.4f}, least {fit.r2.min():.4f}.")
    print(f"{fit.converged.sum()} converged. {fit.underdetermined.sum()} have too few fixes to fix all control points.")

    model = bt.fit_hierarchical(bt.Sphere(), storms.t, storms.points, (3, 3), groups=storms.groups, domain="each")
    modes = model.pga()
    knots = (f"{lat:.1f}°N {-lon:.1f}°W" for lat, lon in zip(*bt.io.to_latlon(model.mean([0, 1, 2]))))
    print(f"The mean track runs through {', '.join(knots)}.")
    print(f"Its first mode holds {modes.variances[0] / modes.total_variance:.0%} of the variance.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), width_ratios=(1, 1.4), layout="constrained")
    colors = plt.colormaps["viridis"](0.1 + 0.8 * fit.spline.length().argsort().argsort().numpy() / len(storms))
    bt.plot.globe(fit.spline, storms.points, coastlines=True, ax=left, color=colors, linewidth=0.7)
    left.set(title="Fixes and fitted splines, coloured by length", xlim=(-0.7, 0.8), ylim=(-0.5, 0.8))
    bt.plot.map(fit.spline, coastlines=True, ax=right, color="0.8", linewidth=0.5)
    bt.plot.modes(modes, ax=right)
    bt.plot.map(model.mean, ax=right, color="black", linewidth=3).set_title("The mean track, and its first mode to ±2σ")
    common.save(figure, arguments.output / "demo.png")


if __name__ == "__main__":
    common.run(main, common.parser(__doc__))
