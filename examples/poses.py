"""Smooths a camera's poses with one long spline on SE(3), and writes them back in the TUM format."""

import argparse
import math
from pathlib import Path

import common
import matplotlib.pyplot as plt
import numpy as np
import readers
from scipy.spatial.transform import Rotation

import bezier_torch as bt


def simulated() -> tuple[np.ndarray, np.ndarray]:
    """A shaky walk round a table, with a gap."""
    random, t = np.random.default_rng(0), np.delete(np.arange(0, 20, 0.02), slice(400, 480))
    heading, poses = t * math.pi / 10, np.tile(np.eye(4), (len(t), 1, 1))
    angles = np.stack([heading, 0.3 * np.sin(t), 0 * t], 1) + random.normal(0, 0.005, (len(t), 3))
    places = np.stack([np.cos(heading), np.sin(heading), 0.04 * t], 1) + random.normal(0, 0.005, (len(t), 3))
    poses[:, :3] = np.dstack([Rotation.from_euler("ZYX", angles).as_matrix(), places])
    return 1.7e9 + t, poses


def main(arguments: argparse.Namespace) -> None:
    t, poses = readers.read_poses(arguments.tum) if arguments.tum else simulated()
    print(f"{len(t):,} {'' if arguments.tum else 'simulated '}poses over {np.ptp(t):.1f} s.")
    segments = arguments.segments or math.ceil(len(t) / 42)
    fit = bt.fit(bt.SE3(), t, poses, (3,) * segments, smoothing=arguments.smoothing)
    smooth = fit.spline(t).numpy()
    raw, turns = (Rotation.from_matrix(each[:, :3, :3]) for each in (poses, smooth))
    shift, angle = np.linalg.norm((smooth - poses)[:, :3, 3], axis=1).mean(), (raw.inv() * turns).magnitude().mean()
    print(f"{segments} cubics, R² {fit.r2:.6f}.")
    print(f"Poses moved by {1000 * shift:.2f} mm and {np.degrees(angle):.3f}° on average.")
    path = arguments.output / "smoothed_poses.txt"
    if arguments.tum and path.resolve() == arguments.tum.resolve():
        raise ValueError(f"The result would overwrite {path}. Choose another --output.")
    rows = np.column_stack([t, smooth[:, :3, 3], turns.as_quat()])
    np.savetxt(path, rows, fmt="%.6f", header="timestamp tx ty tz qx qy qz qw")
    print(f"Wrote {path}.")

    figure, fine = plt.figure(figsize=(12, 4.5), layout="constrained"), np.linspace(t.min(), t.max(), 20 * segments)
    bt.plot.frames(fit.spline, count=16, ax=figure.add_subplot(121, projection="3d")).set_title("The smoothed path")
    ax, later = figure.add_subplot(122, xlabel="seconds", ylabel="angular speed (°/s)"), np.flatnonzero(np.diff(t) > 0)
    jumps = (raw[later].inv() * raw[later + 1]).magnitude() / np.diff(t)[later]
    ax.plot(t[later] - t.min(), np.degrees(jumps), ".", color="0.75", markersize=2, label="between samples")
    speeds = bt.SO3().norm(fit.spline(fine)[:, :3, :3], fit.spline.velocity(fine)[:, :3, :3]).rad2deg()
    ax.plot(fine - t.min(), speeds, linewidth=1, label="spline")
    ax.set_ylim(0, 3 * float(speeds.max()) + 1)
    ax.legend()
    common.save(figure, arguments.output / "poses.png")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("tum", nargs="?", type=Path, help="rows of time tx ty tz qx qy qz qw (default: simulated)")
    options.add_argument("--segments", type=int, help="cubics in the spline (default: one for 42 poses)")
    options.add_argument("--smoothing", type=float, default=0.01, help="the penalty on acceleration (default: 0.01)")
    common.run(main, options)
