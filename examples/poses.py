"""Smooths a file of poses with long splines, and writes them back in the TUM format.

The file may be TUM's, EuRoC's or KITTI's, or a table that names its columns. By default the data choose the smoothing.
"""

import argparse
import math
from pathlib import Path

import common
import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.spatial.transform import Rotation

import bezier_torch as bt

LONG_GAP = 200  # After a gap of this many usual intervals, a recording is taken to start anew.
ROTATIONS = bt.UnitQuaternions()


def simulated() -> bt.io.Trajectory:
    """Simulates a shaky walk round a table, with a gap."""
    random, t = np.random.default_rng(0), np.delete(np.arange(0, 20, 0.02), slice(400, 480))
    heading = t * math.pi / 10
    angles = np.stack([heading, 0.3 * np.sin(t), 0 * t], 1) + random.normal(0, 0.005, (len(t), 3))
    places = np.stack([np.cos(heading), np.sin(heading), 0.04 * t], 1) + random.normal(0, 0.005, (len(t), 3))
    poses = np.hstack([places, Rotation.from_euler("ZYX", angles).as_quat()])
    return bt.io.Trajectory(*map(torch.from_numpy, (1.7e9 + t, poses, np.ones(len(t)))))


def knots_among(t: np.ndarray, segments: int) -> np.ndarray:
    """Returns knots that give each segment about as many poses. Times that nearly coincide count as one."""
    distinct = np.unique(t)
    is_apart = np.diff(distinct, prepend=-np.inf) > np.quantile(np.diff(distinct), 0.75) / 20
    distinct = np.append(distinct[is_apart][:-1], distinct[-1])
    return np.quantile(distinct, np.linspace(0, 1, min(segments, len(distinct) - 1) + 1))


def fitted(t: np.ndarray, poses: torch.Tensor, segments: int, smoothing: float | str) -> bt.BezierSpline:
    """Fits positions and rotations apart, each with its own smoothing, since their noise has different units."""
    knots, parts = knots_among(t, segments), ((bt.Euclidean(), poses[:, :3]), (ROTATIONS, poses[:, 3:]))
    degrees = (3,) * (len(knots) - 1)
    fits = [bt.fit(manifold, t, y, degrees, knots=knots, smoothing=smoothing) for manifold, y in parts]
    return bt.BezierSpline(bt.Poses(), torch.cat([fit.spline.control_points for fit in fits], 1), degrees, knots=knots)


def smoothed(t: np.ndarray, poses: torch.Tensor, arguments: argparse.Namespace) -> bt.BezierSpline:
    """Returns the smooth spline of one stretch of poses that has no long gap."""
    if t[0] == t[-1]:
        print(f"The time {t[0]:.17g} is far from all others. If it is wrong, remove it.")
        return bt.fit(bt.Poses(), t, poses, 0).spline
    # Each cubic adds two control points, so one cubic for every two poses could pass through them all.
    segments = arguments.segments or math.ceil(len(t) / 2)
    if arguments.smoothing is not None:
        return fitted(t, poses, segments, arguments.smoothing)
    spline = fitted(t, poses, segments, "auto")
    # At a low rate, turns look like noise to cross-validation. But no tracker is that noisy.
    for smoothing in (1, 0.1, 1e-2, 1e-3, 1e-4):
        if ROTATIONS.dist(spline(t)[:, 3:], poses[:, 3:]).mean().rad2deg() <= arguments.tolerance:
            break
        spline = fitted(t, poses, arguments.segments or len(t), smoothing)
    return spline


def main(arguments: argparse.Namespace) -> None:
    track = bt.io.read_poses(arguments.poses, scalar_first=arguments.wxyz) if arguments.poses else simulated()
    t, order = track.t[track.weights > 0].sort(stable=True)
    t, poses = t.numpy(), track.poses[track.weights > 0][order]
    if len(intervals := np.diff(np.unique(t))) == 0:
        raise ValueError("The file needs poses at two times or more.")
    usual = np.quantile(intervals, 0.75, method="lower")
    pieces = np.split(np.arange(len(t)), 1 + np.flatnonzero(np.diff(t) > LONG_GAP * usual))
    splines = [smoothed(t[rows], poses[rows], arguments) for rows in pieces]
    smooth = torch.cat([each(t[rows]) for each, rows in zip(splines, pieces)])
    cubics = sum(len(each.degrees) for each in splines)
    print(f"{len(t):,} {'' if arguments.poses else 'simulated '}poses over {np.ptp(t):.1f} s.")
    r2 = 1 - bt.Poses().dist2(smooth, poses).sum() / bt.Poses().dist2(bt.frechet_mean(bt.Poses(), poses), poses).sum()
    print(f"{cubics} cubics, with {len(pieces) - 1} breaks at long gaps: R² {r2.nan_to_num(1, 1, 1):.6f}.")
    shift, angle = (smooth - poses)[:, :3].norm(dim=1), ROTATIONS.dist(smooth[:, 3:], poses[:, 3:])
    print(f"Poses moved by {1000 * shift.mean():.2f} mm and {angle.mean().rad2deg():.3f}° on average.")
    path = arguments.output / "smoothed_poses.txt"
    if arguments.poses and path.resolve() == arguments.poses.resolve():
        raise ValueError(f"The result would overwrite {path}. Choose another --output.")
    bt.io.write_poses(path, t, smooth)
    print(f"Wrote {path}.")

    spline, rows = max(zip(splines, pieces), key=lambda piece: len(piece[1]))
    draw(spline, t[rows], poses[rows], arguments.output / "poses.png")


def draw(spline: bt.BezierSpline, t: np.ndarray, poses: torch.Tensor, path: Path) -> None:
    figure = plt.figure(figsize=(12, 4.5), layout="constrained")
    fine = np.linspace(t[0], t[-1], 4 * len(t) + 200)
    ax = bt.plot.frames(spline, count=16, scalar_first=False, ax=figure.add_subplot(121, projection="3d"))
    ax.set_title("The smoothed path")
    ax = figure.add_subplot(122, xlabel="seconds", ylabel="angular speed (°/s)")
    later = np.flatnonzero(np.diff(t) > 0)
    jumps = ROTATIONS.dist(poses[later, 3:], poses[later + 1, 3:]).numpy() / np.diff(t)[later]
    ax.plot(t[later] - t[0], np.degrees(jumps), ".", color="0.75", markersize=2, label="between samples")
    speeds = bt.motion.angular_velocity(spline, fine, scalar_first=False).norm(dim=1).rad2deg()
    ax.plot(fine - t[0], speeds, linewidth=1, label="spline")
    ax.set_ylim(0, 3 * float(speeds.max()) + 1)
    ax.legend()
    common.save(figure, path)


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("poses", nargs="?", type=Path, help="a file for bt.io.read_poses (default: simulated)")
    options.add_argument("--wxyz", action="store_true", default=None, help="if w comes first, and no header says so")
    options.add_argument("--segments", type=int, help="cubics between long gaps (default: from the data)")
    options.add_argument("--tolerance", type=float, default=1.0, help="the most mean noise, in degrees (default: 1)")
    options.add_argument("--smoothing", type=float, help="the penalty on acceleration (default: from the data)")
    common.run(main, options)
