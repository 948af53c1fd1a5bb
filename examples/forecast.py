"""Forecasts three days of a storm's track from four fixes, with a compiled network that ends in a SplineHead.

It trains on every stretch of the earlier seasons, and is tested on the last quarter of the seasons.
"""

import argparse
from pathlib import Path

import common
import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import bezier_torch as bt

SEEN, AHEAD, HOURS, EARTH_RADIUS, WIDTH = 4, 12, 6, 6371.0, 64
SPHERE, LEADS = bt.Sphere(), torch.arange(1, AHEAD + 1) / AHEAD
HEADS = "SplineHead", "SplineHead with start", "per-step head"


def stretches(storms: bt.io.Tracks) -> tuple[Tensor, Tensor, Tensor]:
    """Returns all runs of six-hourly fixes `(runs, SEEN + AHEAD, 3)`, their seasons, and which are a storm's first."""
    kept = (storms.t % HOURS == 0).nonzero().squeeze(1)
    rows = kept.unfold(0, SEEN + AHEAD, 1) if len(kept) >= SEEN + AHEAD else kept.new_zeros(0, SEEN + AHEAD)
    rows = rows[((storms.t[rows].diff() == HOURS) & (storms.groups[rows].diff() == 0)).all(1)]
    groups = storms.groups[rows[:, 0]]
    first_hours = storms.t[torch.searchsorted(storms.groups, groups)].long().numpy()
    years = first_hours.astype("datetime64[h]").astype("datetime64[Y]").astype(int) + 1970
    is_first = groups.diff(prepend=groups[:1] - 1) > 0
    return storms.points[rows].float(), torch.from_numpy(years), is_first


def seen_from_the_storm(runs: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the features, and the runs rotated so that the last known fix is at (1, 0, 0) with north along z."""
    here = runs[:, SEEN - 1]
    east = SPHERE.projx(torch.linalg.cross(torch.tensor([[0.0, 0.0, 1.0]]), here))
    local = runs @ torch.stack([here, east, torch.linalg.cross(here, east)], -1)
    return torch.cat([here, local[:, :SEEN, 1:].diff(dim=1).flatten(1)], 1), local


class Forecaster(nn.Module):
    def __init__(self, features: int, kind: str) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(features, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU())
        self.has_start = kind == "SplineHead with start"
        if kind == "per-step head":  # Like a SplineHead, it starts near the last fix.
            self.head = nn.Linear(WIDTH, AHEAD * 3)
            nn.init.normal_(self.head.weight, std=0.02 / WIDTH**0.5)
            self.head.bias.data = torch.tensor([1.0, 0.0, 0.0]).repeat(AHEAD)
        else:
            self.head = bt.nn.SplineHead(WIDTH, SPHERE, 3, degrees=3)

    def forward(self, features: Tensor, past: Tensor) -> Tensor:
        if not isinstance(self.head, bt.nn.SplineHead):
            return SPHERE.projx(torch.unflatten(self.head(self.body(features)), 1, (AHEAD, 3)))
        start = (past[:, -1], -AHEAD * SPHERE.logmap(past[:, -1], past[:, -2])) if self.has_start else None
        return self.head(self.body(features), LEADS, start=start)


def train(features: Tensor, runs: Tensor, kind: str, steps: int) -> Forecaster:
    torch.manual_seed(0)
    model = Forecaster(features.shape[1], kind)
    compiled = torch.compile(model, fullgraph=True)
    optimizer = torch.optim.AdamW(model.parameters(), lr=2e-3, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(len(features), (steps, 128)):
        optimizer.zero_grad()
        SPHERE.dist(compiled(features[rows], runs[rows, :SEEN]), runs[rows, SEEN:]).mean().backward()
        optimizer.step()
        schedule.step()
    return model


def main(arguments: argparse.Namespace) -> None:
    runs, seasons, is_first = stretches(common.storms(arguments.hurdat2))
    if len(years := seasons.unique()) < 2:
        raise ValueError("The forecast needs storms of four days or more from at least two seasons.")
    first_held = years[-max(len(years) // 4, 1)]
    is_held = seasons >= first_held
    features, local = seen_from_the_storm(runs)
    features = (features - features[~is_held].mean(0)) / features[~is_held].std(0)
    past, future = local[is_held, :SEEN], local[is_held, SEEN:]

    forecasts = {"persistence": bt.de_casteljau(SPHERE, past[:, -2:], 1 + AHEAD * LEADS)}
    for kind in HEADS:
        model = train(features[~is_held], local[~is_held], kind, arguments.steps)
        forecasts[kind] = model(features[is_held], past).detach()

    print(f"Mean error in km at 24, 48 and 72 h, in the seasons {first_held} to {years[-1]}.")
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    for ax, start, rows in zip(axes, ("a storm's first fixes", "any fixes"), (is_first[is_held], slice(None))):
        print(f"From {start} ({len(future[rows])} cases):")
        for name, forecast in forecasts.items():
            errors = EARTH_RADIUS * SPHERE.dist(forecast[rows], future[rows]).mean(0)
            print(f"  {name:21}", *(f"{error:5.0f}" for error in errors[3::4]))
            ax.plot(HOURS * AHEAD * LEADS, errors, "o-", markersize=3, label=name)
        ax.set(xlabel="hours ahead", title=f"From {start}")
    axes[0].set_ylabel("mean error on held-out seasons (km)")
    axes[0].legend()
    common.save(figure, arguments.output / "forecast.png")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("hurdat2", nargs="?", type=Path, help="a HURDAT2 file (default: the embedded storms)")
    options.add_argument("--steps", type=int, default=1000, help="the number of training steps (default: 1000)")
    common.run(main, options)
