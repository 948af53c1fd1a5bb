"""Forecasts rotations from a few irregular samples, with a SplineHead that leaves from the last one, at its speed.

It trains on the first three quarters of a recording, and is tested on the rest.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import common
import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.spatial.transform import Rotation, Slerp
from torch import Tensor, nn

import bezier_torch as bt

SEEN, AHEAD, WIDTH, SEEDS = 8, 20, 64, 3
TURNS, LEADS = bt.UnitQuaternions(), torch.arange(1, AHEAD + 1) / AHEAD  # Time counts in horizons.
STILL = torch.tensor([0.0, 0.0, 0.0, 1.0])


class Cases(NamedTuple):
    """Holds forecasting problems, each rotated so that its last known rotation is `STILL`."""

    features: Tensor
    velocities: Tensor  # (cases, 4), between the last two samples
    futures: Tensor  # (cases, AHEAD, 4)


def simulated() -> tuple[np.ndarray, Rotation]:
    """Simulates a head that looks about, at 100 Hz."""
    random, t = np.random.default_rng(0), np.arange(0, 400, 0.01)
    paces, phases = random.uniform(0.5, 5, (8, 3)), random.uniform(0, 7, (8, 3))
    angles = (np.sin(t[:, None, None] * paces + phases) / (1 + paces)).sum(1) * [1.0, 0.4, 0.2]
    return t, Rotation.from_euler("ZYX", angles + random.normal(0, 3e-4, angles.shape))


def cases_of(t: np.ndarray, turns: Rotation, horizon: float, count: int) -> Cases:
    """Cuts random forecasting problems from a recording, each with irregular times in its past."""
    random, span = np.random.default_rng(0), (t[0] + 2 * horizon, t[-1] - horizon)
    if span[0] >= span[1]:
        raise ValueError("The recording is too short for this horizon: a quarter of it must hold three.")
    gaps = random.uniform(0.05, 0.25, (count, SEEN - 1))
    past = np.hstack([-gaps.cumsum(1)[:, ::-1], np.zeros((count, 1))])
    times = random.uniform(*span, (count, 1)) + horizon * np.hstack([past, np.tile(LEADS, (count, 1))])
    at = Slerp(t, turns)
    local = at(np.repeat(times[:, SEEN - 1], SEEN + AHEAD)).inv() * at(times.flatten())
    steps = np.diff(local.as_rotvec().reshape(count, -1, 3)[:, :SEEN], axis=1)
    rates, gaps = steps / np.diff(past)[..., None], np.diff(past)
    fields = (
        np.hstack([rates.reshape(count, -1), gaps]),
        np.pad(rates[:, -1] / 2, ((0, 0), (0, 1))),
        local.as_quat().reshape(count, -1, 4)[:, SEEN:],
    )
    return Cases(*(torch.from_numpy(each).float() for each in fields))


class Forecaster(nn.Module):
    """Predicts how the future departs from constant velocity, with a spline or with one output for each step."""

    def __init__(self, known: Cases, has_spline: bool) -> None:
        super().__init__()
        self.mean, self.spread = known.features.mean(0), known.features.std(0)
        self.body = nn.Sequential(nn.Linear(len(self.mean), WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU())
        if has_spline:
            self.head = bt.nn.SplineHead(WIDTH, TURNS, 4, degrees=5, scalar_first=False)
        else:
            self.head = nn.Linear(WIDTH, AHEAD * 4)
            nn.init.normal_(self.head.weight, std=0.02 / WIDTH**0.5)
            nn.init.zeros_(self.head.bias)

    def forward(self, features: Tensor, velocities: Tensor) -> Tensor:
        hidden = self.body((features - self.mean) / self.spread)
        if isinstance(self.head, bt.nn.SplineHead):
            return self.head(hidden, LEADS, start=(STILL, velocities))
        return TURNS.projx(straight_on(velocities) + self.head(hidden).view(-1, AHEAD, 4))


def straight_on(velocities: Tensor) -> Tensor:
    return TURNS.expmap(STILL, LEADS[:, None] * velocities[:, None])


def train(known: Cases, has_spline: bool, seed: int, steps: int) -> Forecaster:
    torch.manual_seed(seed)
    model = Forecaster(known, has_spline)
    optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(len(known.features), (steps, 128)):
        optimizer.zero_grad()
        TURNS.dist(model(known.features[rows], known.velocities[rows]), known.futures[rows]).mean().backward()
        optimizer.step()
        schedule.step()
    return model


def jerk(forecasts: Tensor, horizon: float) -> float:
    """Returns the mean second derivative of the angular velocity, from the last known rotation on."""
    path = torch.cat([STILL.expand(len(forecasts), 1, 4), forecasts], 1).numpy()
    earlier, later = (Rotation.from_quat(each.reshape(-1, 4)) for each in (path[:, :-1], path[:, 1:]))
    steps = (earlier.inv() * later).as_rotvec().reshape(-1, AHEAD, 3)
    return float(np.linalg.norm(np.diff(steps, 2, axis=1), axis=2).mean() * (AHEAD / horizon) ** 3)


def main(arguments: argparse.Namespace) -> None:
    if arguments.poses:
        track = bt.io.read_poses(arguments.poses)
        t, places = np.unique(track.t[track.weights > 0].numpy(), return_index=True)
        turns = Rotation.from_quat(track.poses[track.weights > 0][places, 3:].numpy())
    else:
        t, turns = simulated()
    split, horizon = 3 * len(t) // 4, arguments.horizon
    known, held = cases_of(t[:split], turns[:split], horizon, 8000), cases_of(t[split:], turns[split:], horizon, 2000)
    print(f"{len(t):,} {'' if arguments.poses else 'simulated '}rotations over {np.ptp(t):.0f} s.")

    results = {"constant velocity": ([straight_on(held.velocities)], 0)}
    for name, has_spline in (("SplineHead", True), ("per-step head", False)):
        models = [train(known, has_spline, seed, arguments.steps) for seed in range(SEEDS)]
        forecasts = [model(held.features, held.velocities).detach() for model in models]
        results[name] = forecasts, sum(each.numel() for each in models[0].parameters())

    figure, ax = plt.subplots(layout="constrained")
    print(f"Over the next {horizon:g} s, as the mean and the range of {SEEDS} seeds:")
    for name, (forecasts, size) in results.items():
        errors = TURNS.dist(torch.stack(forecasts), held.futures).rad2deg().mean(1)
        means, jerks = errors.mean(1), np.mean([jerk(each, horizon) for each in forecasts])
        print(f"  {name:17} error {means.mean():.3f}° ({means.min():.3f} to {means.max():.3f}),", end=" ")
        print(f"jerk {jerks:.1f} rad/s³, {size} parameters")
        ax.plot(horizon * LEADS, errors.mean(0), "o-", markersize=3, label=name)
    ax.set(xlabel="seconds ahead", ylabel="mean error on the held-out quarter (°)")
    ax.legend()
    common.save(figure, arguments.output / "turning.png")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("poses", nargs="?", type=Path, help="a file of poses (default: simulated)")
    options.add_argument("--horizon", type=float, default=0.5, help="in seconds (default: 0.5)")
    options.add_argument("--steps", type=int, default=1000, help="the number of training steps (default: 1000)")
    common.run(main, options)
