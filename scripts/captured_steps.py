"""Captures a training step on each manifold, replays it on new data, and compares that with an ordinary step.

On a GPU the capture is a CUDA graph. On the CPU a list of the operators stands in for that.
"""

import copy
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import bezier_torch as bt

SPACES = {
    "S²": (bt.Sphere(), (3,)),
    "quaternions": (bt.UnitQuaternions(), (4,)),
    "SO(3)": (bt.SO3(), (3, 3)),
    "SE(3)": (bt.SE3(), (4, 4)),
    "a skeleton": (bt.Power(bt.UnitQuaternions(), 24), (24, 4)),
    "SPD 3×3": (bt.SPD(), (3, 3)),
    "Kendall 32×3": (bt.Kendall(), (32, 3)),
    "Kendall 1,000×3": (bt.Kendall(), (1000, 3)),
}
Step = Callable[..., Sequence[Tensor]]


class Recording(TorchDispatchMode):
    """Like a CUDA graph, it runs the same operators on the same memory again, and cannot hold a read."""

    def __init__(self) -> None:
        super().__init__()
        self._calls: list[tuple[Any, ...]] = []

    def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if torch.Tag.data_dependent_output in operator.tags or torch.Tag.dynamic_output_shape in operator.tags:
            raise RuntimeError(f"{operator} reads values during a capture.")
        results = operator(*arguments, **(options or {}))
        if not operator.is_view:
            self._calls.append((operator, arguments, options or {}, tree_leaves(results)))
        return results

    @torch.no_grad()
    def replay(self) -> None:
        for operator, arguments, options, results in self._calls:
            for old, new in zip(results, tree_leaves(operator(*arguments, **options))):
                old.data.copy_(new)


def capture(step: Step, inputs: Sequence[Tensor]) -> Step:
    if inputs[0].is_cuda:
        side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            step(*inputs)
        torch.cuda.current_stream().wait_stream(side)
    else:
        graph = Recording()
        step(*inputs)
    with torch.cuda.graph(graph) if inputs[0].is_cuda else graph:
        outputs = step(*inputs)

    def replay(*given: Tensor) -> Sequence[Tensor]:
        for own, new in zip(inputs, given):
            own.copy_(new)
        graph.replay()
        return outputs

    return replay


def miss(manifold: bt.Manifold, shape: tuple[int, ...], device: torch.device) -> float:
    """The largest relative difference in the loss and the gradients."""
    torch.manual_seed(0)
    head = bt.nn.SplineHead(8, manifold, shape, (3, 4, 3), knots=[0.0, 1.0, 2.5, 3.0], device=device)
    free = bt.nn.LearnableSpline(head.spline(5 * torch.randn(16, 8, device=device)))

    def batch() -> list[Tensor]:
        features, t = 5 * torch.randn(2, 16, 8, device=device), 3 * torch.rand(16, 20, device=device)
        return [features[0], t, head(features[1], t).detach()]

    def step_of(head: bt.nn.SplineHead, free: bt.nn.LearnableSpline) -> Step:
        def step(features: Tensor, t: Tensor, y: Tensor) -> Sequence[Tensor]:
            loss = head.spline(features).dist2(t, y).mean() + manifold.dist2(free(t), y).mean()
            return loss.detach(), *torch.autograd.grad(loss, [head.linear.weight, free.control_points])

        return step

    # Autograd ties a parameter to the stream of its first use, so the ordinary step gets copies.
    ordinary, new = step_of(*copy.deepcopy((head, free))), batch()
    pairs = zip(capture(step_of(head, free), batch())(*new), ordinary(*new))
    return float(torch.stack([(ours - theirs).norm() / theirs.norm() for ours, theirs in pairs]).max())


def main(device: str) -> None:
    print("| manifold | replay against an ordinary step |\n|---|--:|")
    for name, (manifold, shape) in SPACES.items():
        difference = miss(manifold, shape, torch.device(device))
        print(f"| {name} | {difference:.1g} |", flush=True)
        if not difference < 1e-5:
            sys.exit(f"The replay differs on {name}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
