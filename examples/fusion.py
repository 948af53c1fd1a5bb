"""Fuses poses at 5 Hz with a gyroscope, in an ordinary torch loop that also finds the gyroscope's bias.

The poses in between are held out, and judge the result.
"""

import argparse
import math
from pathlib import Path
from typing import NamedTuple

import common
import geoopt
import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

import bezier_torch as bt

POSES, ROTATIONS = bt.Poses(), bt.UnitQuaternions()
SEGMENTS_PER_SECOND = 20
# The spline is expected to miss the poses by this many metres or radians, and the readings by this many rad/s.
POSE_ERROR, RATE_ERROR = 0.002, 0.25


class Recording(NamedTuple):
    t: Tensor  # seconds
    poses: Tensor  # (N, 7) with xyzw, and NaN where there is none
    rates: Tensor  # (N, 3): the gyroscope's, in rad/s and the body's frame


def simulated() -> Recording:
    """Simulates a shaken hand, with a gyroscope whose bias is (0.05, -0.03, 0.02)."""
    random, t = np.random.default_rng(0), np.arange(0, 15, 0.005)

    def turns(times: np.ndarray) -> Rotation:
        return Rotation.from_euler("ZYX", np.sin(times[:, None] * [2.1, 7.3, 12.7]) * [1.5, 0.5, 0.3])

    rates = (turns(t - 1e-5).inv() * turns(t + 1e-5)).as_rotvec() / 2e-5
    rates += random.normal([0.05, -0.03, 0.02], 0.02, rates.shape)
    seen = turns(t) * Rotation.from_rotvec(random.normal(0, 0.002, (len(t), 3)))
    poses = np.hstack([0.2 * np.sin(t[:, None] * [1.3, 2.9, 4.1]), seen.as_quat()])
    return Recording(*map(torch.from_numpy, (t, poses, rates)))


def read(path: Path) -> Recording:
    track, rates = bt.io.read_poses(path), common.numbers(bt.io.read_table(path), "gyro_x", "gyro_y", "gyro_z")
    return Recording(track.t, track.poses, torch.from_numpy(rates))


def dead_reckoning(data: Recording, known: Tensor, positions: Tensor) -> Tensor:
    """Integrates the gyroscope from each known pose. The result shows which way round a long turn went."""
    steps = Rotation.from_rotvec(data.t.diff().unsqueeze(1) * (data.rates[1:] + data.rates[:-1]) / 2)
    turns, is_known = [], set(known.tolist())
    for row in range(len(data.t)):
        turns.append(Rotation.from_quat(data.poses[row, 3:]) if row in is_known else turns[-1] * steps[row - 1])
    return torch.cat([positions, torch.from_numpy(Rotation.concatenate(turns).as_quat())], 1)


def fuse(start: bt.BezierSpline, data: Recording, known: Tensor, steps: int) -> tuple[bt.BezierSpline, Tensor]:
    """Returns the spline and the gyroscope's bias that best explain both the known poses and the readings."""
    layer, bias = bt.nn.LearnableSpline(start), torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = geoopt.optim.RiemannianAdam([layer.control_points, bias], lr=0.003, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        misses = layer.spline.dist2(data.t[known], data.poses[known])
        readings = bt.motion.angular_velocity(layer.spline, data.t, scalar_first=False) + bias
        loss = misses.sum() / POSE_ERROR**2 + (readings - data.rates).square().sum() / RATE_ERROR**2
        loss.backward()
        optimizer.step()
        schedule.step()
    return layer.spline.detach(), bias.detach()


def main(arguments: argparse.Namespace) -> None:
    data = read(arguments.recording) if arguments.recording else simulated()
    seen = data.poses.isfinite().all(1).nonzero().squeeze(1)
    ticks = ((data.t[seen] - data.t[0]) * arguments.rate).floor()
    is_known = ticks.diff(prepend=ticks[:1] - 1) > 0
    known, held = seen[is_known], seen[~is_known & (ticks < ticks[-1])]
    if len(known) < 3 or len(held) == 0:
        raise ValueError(f"At {arguments.rate:g} Hz the recording has too few poses to use, or none to hold out.")
    data = Recording(*(each[known[0] : known[-1] + 1] for each in data))
    known, held, seconds = known - known[0], held - known[0], float(data.t[-1] - data.t[0])
    print(f"{len(known)} {'' if arguments.recording else 'simulated '}poses over {seconds:.1f} s, and", end=" ")
    print(f"{len(data.t):,} readings of the gyroscope. {len(held):,} more poses are held out.")

    t, poses, degrees = data.t[known], data.poses[known], (3,) * math.ceil(SEGMENTS_PER_SECOND * seconds)
    splines = {
        "slerp": bt.BezierSpline(POSES, poses, (1,) * (len(t) - 1), continuity=0, knots=t),
        "poses alone": bt.fit(POSES, t, poses, degrees, smoothing=1e-4).spline,
    }
    guesses = dead_reckoning(data, known, splines["poses alone"](data.t)[:, :3])
    start = bt.fit(POSES, data.t, guesses, degrees, smoothing=1e-4).spline
    splines["fused"], bias = fuse(start, data, known, arguments.steps)

    figure, ax = plt.subplots(figsize=(11, 4), layout="constrained")
    print("Mean error on the held-out poses:")
    for name, spline in splines.items():
        found, true = spline(data.t[held]), data.poses[held]
        angles, shifts = ROTATIONS.dist(found[:, 3:], true[:, 3:]).rad2deg(), (found - true)[:, :3].norm(dim=1)
        print(f"  {name:12} {angles.mean():6.2f}° {1000 * shifts.mean():6.1f} mm")
        ax.semilogy(data.t[held] - data.t[0], angles, ".", markersize=2, label=name)
    print("The bias is", ", ".join(f"{each:.3f}" for each in bias), "rad/s.")
    ax.set(xlabel="seconds", ylabel="error on held-out poses (°)")
    ax.legend(markerscale=5)
    common.save(figure, arguments.output / "fusion.png")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument(
        "recording", nargs="?", type=Path, help="a table of t, x, y, z, qw, qx, qy, qz, gyro_x, gyro_y and gyro_z"
    )
    options.add_argument("--rate", type=float, default=5.0, help="the poses used per second (default: 5)")
    options.add_argument("--steps", type=int, default=500, help="the number of optimizer steps (default: 500)")
    common.run(main, options)
