"""The tangent bundle with the Sasaki metric."""

from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._support.arguments import as_real, check_count
from .._support.tensors import broadcast_batches, flatten_last, merge_batch, pad, split_shape
from ..manifolds.adapters.adapter import checks_of, geometry_of, warn_if_learnable
from ..manifolds.core.checks import TOLERANCE, coordinate_size
from ..manifolds.core.geometry import Factor, Geometry, Jet
from ..manifolds.core.manifold import Manifold
from ..manifolds.products.product_geometry import ProductGeometry
from .euler import euler
from .sasaki import SasakiGeometry, paired, pulled_back_gradient


class BundleGeometry(ProductGeometry):
    """The tangent bundle of any geometry. That of a product is the product of the factors' bundles."""

    def __init__(self, base: Geometry) -> None:
        self.base, self.ndim, self.has_gauge = base, base.ndim + 1, base.has_gauge
        self._is_pair = False  # whether a pair is two copies of the base
        if isinstance(base, ProductGeometry):
            self.factors = tuple(Factor(BundleGeometry(factor), weights) for factor, weights in base.factors)
        else:
            self._is_pair = base.is_flat
            self.factors = (Factor(base if base.is_flat else SasakiGeometry(base), 1.0),)

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        if not isinstance(self.base, ProductGeometry):
            return [tuple(each if self._is_pair else each.unsqueeze(-self.ndim - 1) for each in (x, *vectors))]
        halves = [half for pair in (x, *vectors) for half in pair.unbind(-self.ndim)]
        return [paired(jet, -factor.ndim - 1) for factor, jet in self.base.each(*halves)]

    def join(self, jets: Sequence[Jet]) -> Jet:
        if not isinstance(self.base, ProductGeometry):
            return tuple(each if self._is_pair else each.squeeze(-self.ndim - 1) for each in jets[0])
        split = [
            tuple(half for pair in jet for half in pair.unbind(-factor.space.ndim))
            for factor, jet in zip(self.factors, jets)
        ]
        return paired(self.base.join(split), -self.ndim)

    def factor_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        if not isinstance(self.base, ProductGeometry):
            return [tuple(shape) if self._is_pair else (1, *shape)]
        return [(own[0], 2, *own[1:]) for own in self.base.factor_shapes(shape[1:])]

    def dimension(self, shape: Sequence[int]) -> int:
        return 2 * self.base.dimension(shape[1:])

    def gradient(self, x: Tensor, u: Tensor) -> Tensor:
        return pulled_back_gradient(self, self.base, x, u)

    def random(self, noise: Tensor) -> Tensor:
        p, u = noise.unbind(-self.ndim)
        p = self.base.random(p)
        u = self.base.tangent(p, u)
        return torch.stack([p, u * pad(1 + self.base.inner(p, u, u), self.base.ndim).rsqrt()], -self.ndim)


class TangentBundle(Manifold):
    """Pairs (p, u) of a point and a tangent vector, of shape `(2, *P)`, with the Sasaki metric.

    A tangent vector is a pair (v, w) of vectors at p: how p moves, and how u changes apart from parallel transport.
    `logmap(x, y)` is the initial velocity of the path (p(s), u(s)) from x to y that minimises

        E = ∫ |p'(s)|² + |Du/ds|² ds   over s in [0, 1],

    where D/ds is the covariant derivative, and `dist2` is that least energy. `expmap`, `logmap`, `dist` and `transp`
    are iterative and accurate to about 1e-9, and issue a `ConvergenceWarning` if they fail. `retr` and `retr_transp`
    are cheap first-order versions, for optimizers.

    Args:
        manifold: The manifold of the points p: one of this package's, or any geoopt manifold with `expmap` and
            `logmap`.

    Raises:
        TypeError: If `manifold` is no such manifold.

    >>> bundle = bt.TangentBundle(bt.Sphere())
    >>> x = torch.tensor([[1.0, 0.0, 0.0], [0.0, 0.6, 0.3]])
    >>> y = torch.tensor([[0.0, 1.0, 0.0], [0.0, 0.0, 0.5]])
    >>> bool(torch.allclose(bundle.expmap(x, bundle.logmap(x, y)), y, atol=1e-6))
    True
    """

    geometry: BundleGeometry

    def __init__(self, manifold: geoopt.Manifold) -> None:
        super().__init__()
        self.geometry = BundleGeometry(geometry_of(manifold))
        self.base, self.ndim = manifold, self.geometry.ndim
        warn_if_learnable(manifold)

    def _settings(self) -> dict[str, Any]:
        return {"manifold": self.base}

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return checks_of(self.base).stack_fault(2, shape)

    def _normal_share(self, x: Tensor) -> Tensor:
        """Returns how far each pair's vector is from being tangent, relative to the size of its coordinates."""
        space, (p, u) = self.geometry.base, x.unbind(-self.ndim)
        p = space.project(p)
        return flatten_last(u - space.tangent(p, u), space.ndim).abs().amax(-1) / coordinate_size(space, p, u)

    def _defect(self, x: Tensor) -> Tensor:
        return torch.maximum(checks_of(self.base).defect(x.select(-self.ndim, 0)), self._normal_share(x))

    def _explain(self, x: Tensor) -> str:
        if checks_of(self.base).defect(x[0]) > TOLERANCE:
            return f"has a point that {checks_of(self.base).explain(x[0])}"
        return f"has a vector that is not tangent at its point. Project with {self}.projx."

    def euler_step(self, x: Tensor, u: Tensor, step: Tensor | float, *, steps: int = 1) -> tuple[Tensor, Tensor]:
        """Takes forward Euler steps along the geodesic from x = (p, u) with velocity u = (v, w), in one kernel.

        With ε = `step`, p moves to exp(p, εv), and u + εw, v - εR(u, w)v and w are transported there in parallel.

        Args:
            x: Points `(..., 2, *P)`.
            u: Their velocities, `(..., 2, *P)`.
            step: The length of each step: a number, or a tensor that broadcasts with the batch.
            steps: How many steps to take.

        Returns:
            The new points and their velocities.

        Raises:
            ValueError: If `steps` is negative, a shape does not suit the bundle or the other arguments, or x and u are
                on different devices.
            TypeError: If `steps` is not an integer, or an array does not hold real numbers.
        """
        steps = check_count(steps, "steps", 0)

        def run(x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
            lengths = x.new_full((), step) if isinstance(step, float | int) else as_real(step, "step").to(x)
            x_batch, shape = split_shape(x, self.ndim)
            batch = broadcast_batches("x, u and step", x_batch, split_shape(u, self.ndim)[0], lengths.shape)
            rows = (merge_batch(x, batch, self.ndim), merge_batch(u, batch, self.ndim), merge_batch(lengths, batch, 0))
            moved, turned = euler(self.geometry.base, *rows, steps)
            return (moved, turned) if len(batch) == 1 else (moved.reshape(batch + shape), turned.reshape(batch + shape))

        return self._run(run, "xu", x, u)

    def geodesic_path(self, x: Tensor, y: Tensor, steps: int) -> Tensor:
        """Samples the shortest geodesic between two points at evenly spaced times.

        Args:
            x: The starting points, `(..., 2, *P)`.
            y: The points to reach, `(..., 2, *P)`.
            steps: The number of intervals between the samples.

        Returns:
            The points `(..., steps + 1, 2, *P)`, which include both ends.

        Raises:
            ValueError: If `steps` is less than 1, a shape does not suit the bundle or the other argument, or the
                devices differ.
            TypeError: If `steps` is not an integer, or an array does not hold real numbers.
        """
        steps = check_count(steps, "steps")

        def run(x: Tensor, y: Tensor) -> Tensor:
            times = pad(torch.linspace(0, 1, steps + 1, dtype=x.dtype, device=x.device), self.ndim)
            return self.geometry.geodesic(times, x.unsqueeze(-self.ndim - 1), y.unsqueeze(-self.ndim - 1))

        return self._run(run, "xy", x, y)
