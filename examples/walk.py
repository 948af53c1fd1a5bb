"""Fits a walk cycle as one closed spline over all joints, to the two strides of a recording that are most alike."""

import argparse
import dataclasses
from pathlib import Path

import common
import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.spatial.transform import Rotation

import bezier_torch as bt


def simulated() -> bt.io.Motion:
    """Simulates two legs and a trunk, with a stride of 1.1 s."""
    phase = np.arange(300) / 60 * 2 * np.pi / 1.1
    hips, knees = ([size * np.sin(phase + lag + side) for side in (0, np.pi)] for size, lag in ((0.45, 0), (0.5, -2)))
    angles = np.stack([0 * phase, 0 * phase, hips[0], 0.5 - knees[0], 0 * phase, hips[1], 0.5 - knees[1], 0 * phase], 1)
    spins = angles[..., None] * [1, 0, 0] + np.random.default_rng(0).normal(0, 0.015, (300, 8, 3))
    names = ["Hips", "Head", "LeftHip", "LeftKnee", "LeftFoot", "RightHip", "RightKnee", "RightFoot"]
    parents = [-1, 0, 0, 2, 3, 0, 5, 6]
    offsets = np.outer([0, 70, 0, -45, -45, 0, -45, -45], [0, 1, 0]) + np.outer([0, 0, 9, 0, 0, -9, 0, 0], [1, 0, 0])
    quaternions = Rotation.from_rotvec(spins.reshape(-1, 3)).as_quat().reshape(300, 8, 4)
    t, turns, bones = map(torch.from_numpy, (np.arange(300) / 60, quaternions, offsets.astype(float)))
    return bt.io.Motion(t=t, quaternions=turns, root=torch.zeros(300, 3), names=names, parents=parents, offsets=bones)


def best_strides(skeleton: bt.Power, poses: torch.Tensor, frame_time: float) -> tuple[int, int]:
    """Returns the first frame and the period at which poses repeat best, relative to their motion in half a period."""
    candidates = []
    for period in range(max(round(0.6 / frame_time), 2), min(round(1.8 / frame_time), len(poses) // 2) + 1):
        whole, half = (
            skeleton.dist2(poses[lag:], poses[:-lag]).unfold(0, period, 1).sum(1) for lag in (period, period // 2)
        )
        score, start = (whole / half[: len(whole)]).nan_to_num(torch.inf).min(0)
        candidates.append((float(score), int(start), period))
    if not candidates:
        raise ValueError("The recording is too short for two strides of 0.6 s or more.")
    return min(candidates)[1:]


def joint_positions(motion: bt.io.Motion, poses: torch.Tensor) -> np.ndarray:
    """Returns the joints in each of the poses, as seen from the root and with the root held upright."""
    quaternions = poses.clone()
    quaternions[:, 0] = torch.tensor([0.0, 0.0, 0.0, 1.0])
    offsets = motion.offsets if motion.translations is None else motion.translations.mean(0)
    root = torch.zeros(len(poses), 3)
    posed = dataclasses.replace(motion, quaternions=quaternions, root=root, offsets=offsets, translations=None)
    return posed.positions().numpy()


def main(arguments: argparse.Namespace) -> None:
    motion = bt.io.read_bvh(arguments.bvh) if arguments.bvh else simulated()
    poses, joints = motion.quaternions, bt.UnitQuaternions()
    moving = int((joints.dist(poses, poses[0]).amax(0) > 1e-9).sum())
    print(f"{len(poses):,} {'' if arguments.bvh else 'simulated '}frames, in which {moving} joints move.")
    skeleton, frame_time = bt.Power(joints, len(motion.names)), float(motion.t[-1]) / max(len(poses) - 1, 1) or 1.0
    start, period = best_strides(skeleton, poses, frame_time)
    phases, strides = torch.arange(2 * period) / period, poses[start : start + 2 * period]
    fit = bt.fit(skeleton, phases, strides, (3,) * arguments.segments, closed=True, domain=(0, 1))
    print(f"A stride of {period * frame_time:.2f} s from frame {start}: R² {fit.r2:.4f}.")
    fit.spline.save(arguments.output / "walk_cycle.pt")

    figure, (top, bottom) = plt.subplots(2, figsize=(10, 7), layout="constrained")
    figures = joint_positions(motion, fit.spline(torch.arange(8) / 8))
    bones = np.array([(parent, joint) for joint, parent in enumerate(motion.parents) if parent >= 0]).T
    up, forward = np.ptp(figures, axis=1).mean(0).argmax(), figures.var(0).sum(0).argmax()
    for place, points in enumerate(figures):
        top.plot(
            points[bones, forward] + 0.6 * place * np.ptp(figures[..., up]),
            points[bones, up],
            "o-",
            color="C0",
            markersize=2,
        )
    top.set(aspect="equal", title="The cycle in eighths", xticks=[], yticks=[])
    fine, rest = torch.linspace(0, 1, 200), torch.tensor([0.0, 0.0, 0.0, 1.0])
    data, fitted = (joints.dist(each, rest).rad2deg() for each in (strides, fit.spline(fine)))
    for color, joint in enumerate(fitted.std(0).argsort(descending=True)[:4]):
        bottom.plot(phases % 1, data[:, joint], ".", color=f"C{color}", markersize=2)
        bottom.plot(fine, fitted[:, joint], color=f"C{color}", label=motion.names[joint].replace("$", r"\$"))
    bottom.set(xlabel="phase", ylabel="joint angle (°)")
    bottom.legend(loc="upper left", bbox_to_anchor=(1, 1))
    common.save(figure, arguments.output / "walk.png")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("bvh", nargs="?", type=Path, help="a BVH file (default: simulated)")
    options.add_argument("--segments", type=int, default=6, help="cubics in the spline (default: 6)")
    common.run(main, options)
