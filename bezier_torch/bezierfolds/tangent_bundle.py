"""The tangent bundle with the Sasaki metric."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.tensors import as_real, broadcast_batches, check_count, flatten_last, merge_batch, pad, split_shape
from .._support.tracing import vjp
from ..manifolds.composite import Composite, Jet
from ..manifolds.euclidean import Euclidean
from ..manifolds.foreign import Foreign, as_space
from ..manifolds.space import TOLERANCE, Part, Space
from .sasaki import SasakiSpace


class _Bundle(Composite):
    """The bundle of a product is the product of its factors' bundles, and that of flat space is flat."""

    def __init__(self, space: Space) -> None:
        super().__init__()
        self._spaces, self.ndim, self._has_gauge = (space,), space.ndim + 1, space._has_gauge
        if space._parts:
            self._parts = tuple(Part(_Bundle(part), weights) for part, weights in space._parts)
        else:
            self._parts = (Part(Euclidean() if space._is_flat else SasakiSpace(space), 1.0),)

    @property
    def _base(self) -> Any:
        return self._spaces[0]  # in a tuple, so that torch does not take it for a second submodule

    def _split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        if not self._base._parts:
            return [tuple(each if self._base._is_flat else each.unsqueeze(-self.ndim - 1) for each in (x, *vectors))]
        halves = [half for pair in (x, *vectors) for half in pair.unbind(-self.ndim)]
        return [
            tuple(torch.stack(torch.broadcast_tensors(*jet[i : i + 2]), -part.ndim - 1) for i in range(0, len(jet), 2))
            for part, jet in self._base._each(*halves)
        ]

    def _join(self, jets: Sequence[Jet]) -> Jet:
        if not self._base._parts:
            return tuple(each if self._base._is_flat else each.squeeze(-self.ndim - 1) for each in jets[0])
        split = [
            tuple(half for pair in jet for half in pair.unbind(-part.space.ndim))
            for part, jet in zip(self._parts, jets)
        ]
        halves = self._base._join(split)
        return tuple(
            torch.stack(torch.broadcast_tensors(*halves[i : i + 2]), -self.ndim) for i in range(0, len(halves), 2)
        )

    def _part_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        if not self._base._parts:
            return [tuple(shape) if self._base._is_flat else (1, *shape)]
        return [(own[0], 2, *own[1:]) for own in self._base._part_shapes(shape[1:])]

    def _dimension(self, shape: Sequence[int]) -> int:
        return 2 * self._base._dimension(shape[1:])


class TangentBundle(_Bundle):
    """Pairs (p, u) of a point and a tangent vector, of shape `(2, *P)`, with the Sasaki metric.

    A tangent vector is a pair (v, w) of vectors at p: how p moves, and how u changes apart from parallel transport.
    `expmap`, `logmap`, `dist` and `transp` are iterative and accurate to about 1e-9; a logarithm that does not
    converge warns. `retr` and `retr_transp` are cheap first-order versions, for optimizers.

    >>> bundle = bt.TangentBundle(bt.Sphere())
    >>> x = torch.tensor([[1.0, 0.0, 0.0], [0.0, 0.6, 0.3]])
    >>> y = torch.tensor([[0.0, 1.0, 0.0], [0.0, 0.0, 0.5]])
    >>> bool(torch.allclose(bundle.expmap(x, bundle.logmap(x, y)), y, atol=1e-6))
    True
    """

    def __init__(self, manifold: geoopt.Manifold) -> None:
        space = as_space(manifold)
        if isinstance(space, Foreign) and not hasattr(manifold, "curvature"):
            raise TypeError(f"The Sasaki metric needs a method curvature(x, u, v, w), which {manifold} lacks.")
        super().__init__(space)
        self.base = manifold

    def _settings(self) -> dict[str, Any]:
        return {"manifold": self.base}

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        fault = self._base._shape_fault(shape[1:])
        return None if shape[0] == 2 and fault is None else f"(2, *P) for P = {fault or tuple(shape[1:])}"

    def _normal_share(self, x: Tensor) -> Tensor:
        p, u = x.unbind(-self.ndim)
        normal, whole = (
            flatten_last(each, self._base.ndim) for each in (u - self._base._proju(self._base._projx(p), u), u)
        )
        return normal.abs().amax(-1) / whole.abs().amax(-1).clamp_min(1)

    def _defect(self, x: Tensor) -> Tensor:
        return torch.maximum(self._base._defect(x.select(-self.ndim, 0)), self._normal_share(x))

    def _explain(self, x: Tensor) -> str:
        if self._base._defect(x[0]) > TOLERANCE:
            return f"has a point that {self._base._explain(x[0])}"
        return f"has a vector that is not tangent at its point. Project with {self}.projx."

    def _random(self, noise: Tensor) -> Tensor:
        p, u = noise.unbind(-self.ndim)
        p = self._base._random(p)
        u = self._base._proju(p, u)
        return torch.stack([p, u * pad(1 + self._base._inner(p, u, u), self._base.ndim).rsqrt()], -self.ndim)

    def _egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        # Moving p also changes the coordinates of its vector, so the gradient is first pulled back to (v, w).
        x, u = torch.broadcast_tensors(x, u)
        (pulled,) = vjp(lambda move: self._retract(x, move)[0], torch.zeros_like(x))[1](u)
        return self._base._egrad2rgrad(x.narrow(-self.ndim, 0, 1), pulled)

    def euler_step(self, x: Tensor, u: Tensor, step: Tensor | float, *, steps: int = 1) -> tuple[Tensor, Tensor]:
        """Forward Euler steps along the geodesic from x = (p, u) with velocity u = (v, w), fused into one kernel.

        With ε = `step`: p moves to exp(p, εv), and u + εw, v - εR(u, w)v and w are carried there in parallel.

        Args:
            x: Points `(..., 2, *P)`.
            u: Their velocities.
            step: The length of each step: a number, or a tensor that broadcasts with the batch.
            steps: How many steps to take.

        Returns:
            The new points and velocities.
        """
        steps = check_count(steps, "steps", 0)

        def run(x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
            lengths = x.new_full((), step) if isinstance(step, float | int) else as_real(step, "step").to(x)
            (own, shape), other = split_shape(x, self.ndim), split_shape(u, self.ndim)[0]
            batch = broadcast_batches("x, u and step", own, other, lengths.shape)
            rows = (merge_batch(x, batch, self.ndim), merge_batch(u, batch, self.ndim), merge_batch(lengths, batch, 0))
            moved, turned = self._base._euler(*rows, steps)
            return (moved, turned) if len(batch) == 1 else (moved.reshape(batch + shape), turned.reshape(batch + shape))

        return self._run(run, "xu", x, u)

    def geodesic_path(self, x: Tensor, y: Tensor, steps: int) -> Tensor:
        """`steps + 1` evenly spaced points `(..., steps + 1, 2, *P)` of the geodesic from x to y, both included."""
        steps = check_count(steps, "steps")

        def run(x: Tensor, y: Tensor) -> Tensor:
            times = pad(torch.linspace(0, 1, steps + 1, dtype=x.dtype, device=x.device), self.ndim)
            return self._geodesic(times, x.unsqueeze(-self.ndim - 1), y.unsqueeze(-self.ndim - 1))

        return self._run(run, "xy", x, y)
