"""Smooths a file of poses with one long spline, and writes them back in the TUM format.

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

POSES_PER_SEGMENT = 2  # A cubic adds two control points, so the spline could follow every pose.


def simulated() -> bt.io.Trajectory:
    """A shaky walk round a table, with a gap."""
    random, t = np.random.default_rng(0), np.delete(np.arange(0, 20, 0.02), slice(400, 480))
    heading = t * math.pi / 10
    angles = np.stack([heading, 0.3 * np.sin(t), 0 * t], 1) + random.normal(0, 0.005, (len(t), 3))
    places = np.stack([np.cos(heading), np.sin(heading), 0.04 * t], 1) + random.normal(0, 0.005, (len(t), 3))
    poses = np.hstack([places, Rotation.from_euler("ZYX", angles).as_quat()])
    return bt.io.Trajectory(*map(torch.from_numpy, (1.7e9 + t, poses, np.ones(len(t)))))


def knots_among(t: np.ndarray, segments: int | None) -> np.ndarray:
    """With about as many poses in each segment, whatever the rate and the gaps."""
    distinct = np.unique(t)
    if len(distinct) < 2:
        raise ValueError("The file needs poses at two times or more.")
    count = min(segments or math.ceil(len(distinct) / POSES_PER_SEGMENT), len(distinct) - 1)
    return np.quantile(distinct, np.linspace(0, 1, count + 1))


def smoothed(t: np.ndarray, poses: torch.Tensor, knots: np.ndarray, smoothing: float | None) -> bt.BezierSpline:
    """Positions and rotations each get their own smoothing, since metres say nothing of the noise in degrees."""
    options = {"knots": knots, "smoothing": "auto" if smoothing is None else smoothing}
    parts = {"positions": (bt.Euclidean(), poses[:, :3]), "rotations": (bt.UnitQuaternions(), poses[:, 3:])}
    degrees, points = (3,) * (len(knots) - 1), []
    for name, (manifold, y) in parts.items():
        fit = bt.fit(manifold, t, y, degrees, **options)
        print(f"The {name}: R² {fit.r2:.6f}, smoothing {fit.smoothing:.2g}, {fit.dof:.0f} degrees of freedom.")
        points.append(fit.spline.control_points)
    return bt.BezierSpline(bt.Poses(), torch.cat(points, 1), degrees, knots=knots)


def main(arguments: argparse.Namespace) -> None:
    track = bt.io.read_poses(arguments.poses, scalar_first=arguments.wxyz) if arguments.poses else simulated()
    t, order = track.t[track.weights > 0].sort(stable=True)
    t, poses = t.numpy(), track.poses[track.weights > 0][order]
    knots = knots_among(t, arguments.segments)
    print(f"{len(t):,} {'' if arguments.poses else 'simulated '}poses over {np.ptp(t):.1f} s: {len(knots) - 1} cubics.")
    spline = smoothed(t, poses, knots, arguments.smoothing)
    smooth = spline(t)
    shift, angle = (smooth - poses)[:, :3].norm(dim=1), bt.UnitQuaternions().dist(smooth[:, 3:], poses[:, 3:])
    print(f"Poses moved by {1000 * shift.mean():.2f} mm and {angle.mean().rad2deg():.3f}° on average.")
    path = arguments.output / "smoothed_poses.txt"
    if arguments.poses and path.resolve() == arguments.poses.resolve():
        raise ValueError(f"The result would overwrite {path}. Choose another --output.")
    bt.io.write_poses(path, t, smooth)
    print(f"Wrote {path}.")

    figure, fine = plt.figure(figsize=(12, 4.5), layout="constrained"), np.linspace(t[0], t[-1], 8 * len(knots) + 200)
    ax = bt.plot.frames(spline, count=16, scalar_first=False, ax=figure.add_subplot(121, projection="3d"))
    ax.set_title("The smoothed path")
    ax, later = figure.add_subplot(122, xlabel="seconds", ylabel="angular speed (°/s)"), np.flatnonzero(np.diff(t) > 0)
    jumps = bt.UnitQuaternions().dist(poses[later, 3:], poses[later + 1, 3:]).numpy() / np.diff(t)[later]
    ax.plot(t[later] - t[0], np.degrees(jumps), ".", color="0.75", markersize=2, label="between samples")
    speeds = bt.motion.angular_velocity(spline, fine, scalar_first=False).norm(dim=1).rad2deg()
    ax.plot(fine - t[0], speeds, linewidth=1, label="spline")
    ax.set_ylim(0, 3 * float(speeds.max()) + 1)
    ax.legend()
    common.save(figure, arguments.output / "poses.png")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("poses", nargs="?", type=Path, help="a file for bt.io.read_poses (default: simulated)")
    options.add_argument("--wxyz", action="store_true", default=None, help="if w comes first, and no header says so")
    options.add_argument("--segments", type=int, help=f"cubics (default: one for {POSES_PER_SEGMENT} poses)")
    options.add_argument("--smoothing", type=float, help="the penalty on acceleration (default: from the data)")
    common.run(main, options)
