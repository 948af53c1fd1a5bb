"""Solves the problems of `fit` and `fit_hierarchical` by ordinary training loops on geoopt parameters."""

import argparse
from collections.abc import Callable

import common
import geoopt
import matplotlib.pyplot as plt
import torch

import bezier_torch as bt


def minimise(parameter: geoopt.ManifoldParameter, loss: Callable[[], torch.Tensor], rate: float, steps: int) -> None:
    optimizer = geoopt.optim.RiemannianAdam([parameter], lr=rate, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        schedule.step()


def main(arguments: argparse.Namespace) -> None:
    storms, sphere = common.storms(None), bt.Sphere()
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")

    # This fits one storm's spline, from control points that start on its fixes.
    t, y = storms.t[storms.groups == 6], storms.points[storms.groups == 6]
    points = geoopt.ManifoldParameter(y[torch.linspace(0, len(y) - 1, 6).long()], manifold=sphere)
    spline = bt.BezierSpline(sphere, points, (3, 3), knots=torch.linspace(t[0], t[-1], 3, dtype=t.dtype))

    def misfit() -> torch.Tensor:
        return sphere.dist(spline(t), y).square().sum()

    minimise(points, misfit, rate=0.02, steps=500)
    print(f"Sum of squares: {misfit():.8f} by the loop, {bt.fit(sphere, t, y, (3, 3)).sse:.8f} by fit.")
    bt.plot.map(spline, y, polygon=True, ax=left).set_title("One storm, fitted by RiemannianAdam")

    # This finds the mean of the first storms' splines, starting from the first of them.
    few = storms.groups < 10
    model = bt.fit_hierarchical(
        sphere, storms.t[few], storms.points[few], (3, 3), groups=storms.groups[few], domain="each"
    )
    mean = geoopt.ManifoldParameter(model.points[0].clone(), manifold=model.space)
    minimise(mean, lambda: model.space.dist(mean, model.points).square().sum(), rate=0.08, steps=70)
    print(f"The loop's mean lies {model.space.dist(mean, model.space.encode(model.mean)):.1e} from fit_hierarchical's.")
    bt.plot.map(model.subjects.spline, ax=right, color="0.7")
    bt.plot.map(model.space.decode(mean), ax=right, linewidth=3).set_title("Their Sasaki mean, by RiemannianAdam")
    common.save(figure, arguments.output / "torch_loops.png")


if __name__ == "__main__":
    common.run(main, common.parser(__doc__))
