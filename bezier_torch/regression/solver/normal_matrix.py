"""Gauss-Newton matrices for any manifold, as cyclic block-tridiagonal ones.

They only steer the iteration, so finite differences serve: the gradient, which decides the answer, is exact.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._ops.least_squares import MATRIX_BENDING
from ..._solvers.linear import CyclicTridiagonal
from ..._support.tensors import flatten_last, generic, scaled
from ...manifolds.core.geometry import Geometry
from ...manifolds.kernels import maps
from ...manifolds.products.product_geometry import ProductGeometry
from ...manifolds.spaces.euclidean import Euclidean
from ...splines.layout import Layout
from ..data.axes import Polygons, middle
from ..terms.problem import Problem
from .jacobian import Changes

_BUDGET = 1 << 22  # numbers in one slab of the Jacobian
MAX_EXPLICIT_DIMENSION, _MAX_CHANGED_DIMENSION = 16, 300
RANK_TOLERANCE = 1e-13  # on the smallest eigenvalue of the normal matrix, relative to its mean one
_MOST_INVERTED = 48  # control points


class _Blocks:
    """The unknown points in blocks, such that each segment depends on two neighbouring ones.

    Blocks of one colour never meet in a segment, so one evaluation finds the derivatives in all of them.
    """

    def __init__(self, layout: Layout, device: torch.device) -> None:
        self.is_dense = not layout.is_banded or layout.segments == 1
        if self.is_dense:
            owners = [0] * layout.count
        elif layout.closed:
            owners = [segment for segment, _ in layout.nodes]
        else:
            owners = [segment + (point > layout.continuity) for segment, point in layout.nodes]
        self.owner = torch.tensor(owners, device=device)
        self.slot = torch.arange(layout.count, device=device) - torch.searchsorted(self.owner, self.owner)
        self.count, self.size = owners[-1] + 1, int(self.slot.max()) + 1
        self.colour = torch.arange(self.count, device=device) % 2
        if layout.closed and not self.is_dense and self.count % 2:
            self.colour[-1] = 2
        self.colours = int(self.colour.max()) + 1
        self.later = torch.arange(layout.segments, device=device) + (not layout.closed)
        self.earlier = (self.later - 1) % self.count

    def scatter(self, values: Tensor) -> Tensor:
        """(curves, copies, K + 1, a, b) to (curves, copies, blocks, size * a, b)."""
        padded = values.new_zeros((*values.shape[:2], self.count, self.size, *values.shape[3:]))
        padded[:, :, self.owner, self.slot] = values
        return padded.flatten(3, 4)

    def gather(self, padded: Tensor) -> Tensor:
        return padded.unflatten(3, (self.size, -1))[:, :, self.owner, self.slot]

    def fold(self, by_segment: Tensor) -> tuple[Tensor, Tensor]:
        """(curves, copies, segments, columns, columns) to the diagonal and upper blocks."""
        if self.is_dense:
            return by_segment, torch.zeros_like(by_segment)
        parts = by_segment.unflatten(4, (self.colours, -1)).unflatten(3, (self.colours, -1)).transpose(4, 5)
        segments = torch.arange(len(self.later), device=parts.device)
        earlier, later = self.colour[self.earlier], self.colour[self.later]
        zeros = parts.new_zeros((*parts.shape[:2], self.count, *parts.shape[-2:]))
        diagonal = zeros.index_add(2, self.earlier, parts[:, :, segments, earlier, earlier])
        diagonal.index_add_(2, self.later, parts[:, :, segments, later, later])
        return diagonal, zeros.index_add(2, self.earlier, parts[:, :, segments, earlier, later])


class _Tiles:
    """Pads runs of equal keys to tiles, so that one matrix product serves many rows."""

    def __init__(self, keys: Tensor) -> None:
        distinct, run, counts = keys.unique_consecutive(return_inverse=True, return_counts=True)
        self._height = max(min(len(keys) // len(distinct), 128), 1)
        tiles = (counts + self._height - 1) // self._height
        shifts = (tiles.cumsum(0) - tiles) * self._height - counts.cumsum(0) + counts
        self._places = torch.arange(len(keys), device=keys.device) + shifts[run]
        self._owners = distinct.repeat_interleave(tiles)

    def _tiled(self, rows: Tensor) -> Tensor:
        padded = rows.new_zeros((len(self._owners) * self._height, *rows.shape[1:])).index_copy_(0, self._places, rows)
        return padded.unflatten(0, (-1, self._height)).movedim(1, 3).flatten(3)

    def add_products(self, total: Tensor, left: Tensor, right: Tensor) -> None:
        """Adds left @ rightᵀ, both (rows, copies, columns, D), to total[keys]."""
        total.index_add_(0, self._owners, self._tiled(left) @ self._tiled(right).mT)


class NormalMatrix:
    """The Gauss-Newton matrix at given points, in an orthonormal basis of each one's tangent space."""

    def __init__(self, problem: Problem, points: Polygons, spacing: float) -> None:
        space, blocks = problem.space, problem.kept("blocks", lambda: _Blocks(problem.layout, points.device))
        self._space, self._points, self._blocks, self._basis = space, points, blocks, space.basis(points)
        curves, copies, _, dimension = self._basis.shape[:4]
        columns, size = blocks.colours * blocks.size * dimension, math.prod(points.shape[3:])

        places = torch.arange(columns // dimension, device=points.device).unsqueeze(1)
        is_moved = places == blocks.colour[blocks.owner] * blocks.size + blocks.slot
        self._held = problem.held
        is_free = problem.held(points.new_ones((1, 1, problem.layout.count, dimension, 1)))
        is_moved = is_moved * is_free[0, 0, :, 0, 0]
        moves = scaled(is_moved[None, None, :, None].to(points.dtype), self._basis.transpose(2, 3).unsqueeze(2))
        changes = Changes(problem, points, moves.flatten(2, 3), spacing)
        # Where geodesics spread exponentially, what it leaves out of the Hessian matters.
        self.is_exact = space.with_changes is None

        groups = 1 if blocks.is_dense else problem.layout.segments
        totals = points.new_zeros((curves * groups, copies, columns, columns))
        slab = max(_BUDGET // (copies * columns * size), 1)

        def tiles_of(kind: str, keys: Tensor, start: int) -> _Tiles:
            return problem.kept((kind, start, slab), lambda: _Tiles(keys * groups // problem.layout.segments))

        def add(total: Tensor, tiles: _Tiles, weights: Tensor, x: Tensor, rates: Tensor) -> None:
            rates = maps.tangent(space, x, rates)
            rows = (flatten_last(each, space.ndim) for each in (scaled(weights, rates), space.lower(x, rates)))
            tiles.add_products(total, *rows)

        for start in range(0, len(problem.times), slab):
            rows = slice(start, start + slab)
            x, rates = changes.at(problem.times[rows], problem.index[rows])
            add(totals, tiles_of("samples", problem.keys[rows], start), problem.weights[rows], x, rates)
        totals = problem.ranks.sum(totals)
        if problem.is_penalised:
            (times, index), weights = problem.nodes, problem.node_weights(MATRIX_BENDING)
            keys = index * problem.layout.segments + times.long()
            for start in range(0, len(times), slab):
                rows = slice(start, start + slab)
                x, *both = changes.motion(times[rows], index[rows])
                for weight, rate in zip(weights, both):
                    add(totals, tiles_of("nodes", keys[rows], start), weight[rows], x, rate)

        diagonal, self._upper = blocks.fold(totals.unflatten(0, (curves, groups)).transpose(1, 2))
        self.scale = diagonal.diagonal(dim1=3, dim2=4).sum((2, 3)) / (problem.layout.count * dimension)
        if problem.pins is not None:  # The samples may say nothing of the other points.
            self.scale = self.scale.maximum(problem.total_weights.unsqueeze(1) / (10 * problem.layout.count) ** 2)
        is_padding = 1 - blocks.scatter(is_free).squeeze(4)
        self._diagonal = diagonal + scaled(self.scale, torch.diag_embed(is_padding))

    def _factored(self, damping: Tensor | float) -> CyclicTridiagonal:
        identity = torch.eye(self._diagonal.shape[-1], dtype=self.scale.dtype, device=self.scale.device)
        return CyclicTridiagonal(
            self._diagonal + (damping * self.scale)[:, :, None, None, None] * identity, self._upper
        )

    def factor(self, damping: Tensor | float) -> None:
        """Prepares `solve`, with the damping in units of the mean diagonal entry."""
        self._factor = self._factored(damping)

    def _solve_columns(self, columns: Tensor) -> Tensor:
        return self._blocks.gather(self._factor.solve(self._blocks.scatter(columns)))

    def solve(self, vectors: Tensor) -> Tensor:
        """Tangent vectors at the points to the same."""
        coordinates = self._space.inner(self._points.unsqueeze(3), self._basis, self._held(vectors).unsqueeze(3))
        return scaled(self._solve_columns(coordinates.unsqueeze(4)).squeeze(4), self._basis).sum(3)

    def precondition(self, covectors: Tensor) -> Tensor:
        """As `solve`, from gradients in the coordinates."""
        basis = self._basis.flatten(4)
        solved = self._solve_columns(basis @ self._held(covectors).flatten(3).unsqueeze(4))
        return (solved.mT @ basis).view_as(covectors)


class FlatMatrix(NormalMatrix):
    """The matrix of the same problem on a line, applied to each coordinate: a preconditioner for large points."""

    def __init__(self, problem: Problem, points: Polygons) -> None:
        line = replace(problem, space=Euclidean.geometry, y=problem.y.new_zeros((len(problem.y), 1, 1)))
        super().__init__(line, points.new_zeros((problem.curves, 1, problem.layout.count, 1)), spacing=1.0)
        self._space, self._points, self.is_exact = problem.space, points, problem.space.is_flat
        self._inverse: Tensor | None = None

    def moved_to(self, points: Polygons) -> "FlatMatrix":
        self._points = points
        return self

    def factor(self, damping: Tensor | float) -> None:
        super().factor(damping)
        count = len(self._blocks.owner)
        # One product is faster than substitution, but less accurate.
        if not self.is_exact and count <= _MOST_INVERTED:
            identity = torch.eye(count, dtype=self.scale.dtype, device=self.scale.device).unsqueeze(1)
            shape = torch.broadcast_shapes(self.scale.shape, torch.as_tensor(damping).shape)
            self._inverse = self._solve_columns(identity.expand(*shape, -1, -1, -1)).squeeze(3)

    def solve(self, vectors: Tensor) -> Tensor:
        space, points, vectors = self._space, self._points, self._held(vectors)
        if space.needs_centring:
            vectors = maps.transport(space, points, middle(points), vectors)
        rows = flatten_last(vectors, space.ndim)
        solved = self._solve_columns(rows.unsqueeze(3)) if self._inverse is None else self._inverse @ rows
        if space.needs_centring:
            return maps.transport(space, middle(points), points, solved.reshape(vectors.shape))
        return maps.tangent(space, points, solved.reshape(vectors.shape))

    def precondition(self, covectors: Tensor) -> Tensor:
        space = self._space
        return self.solve(covectors if space.has_plain_metric else maps.gradient(space, self._points, covectors))

    def is_rank_deficient(self) -> Tensor:
        """For each curve, by inverse iteration."""
        self._factor = self._factored(RANK_TOLERANCE / 16)
        first = self._solve_columns(
            generic((1, 1, len(self._blocks.owner), 1, 1), self.scale).expand(len(self.scale), -1, -1, -1, -1)
        )
        smallest = first.flatten(1).norm(dim=1) / self._solve_columns(first).flatten(1).norm(dim=1)
        return ~(smallest > RANK_TOLERANCE * self.scale.squeeze(1))


def is_rank_deficient(problem: Problem) -> Tensor:
    """Whether the same samples would leave a spline on a line underdetermined."""
    return FlatMatrix(problem, problem.y).is_rank_deficient()


def has_only_flat_matrix(space: Geometry, shape: Sequence[int]) -> bool:
    if space.with_changes is not None:
        return space.dimension(shape) > _MAX_CHANGED_DIMENSION
    return space.is_flat or (space.has_plain_metric and space.dimension(shape) > MAX_EXPLICIT_DIMENSION)


def matrix_size(space: Geometry, shape: Sequence[int], layout: Layout) -> int:
    """About how many numbers one curve's matrices have on all leaves."""
    if isinstance(space, ProductGeometry):
        factors = zip(space.factors, space.factor_shapes(shape))
        return sum((1 if own.is_flat else size[0]) * matrix_size(own, size[1:], layout) for (own, _), size in factors)
    for_points = layout.segments * (layout.degree + 1) ** 2 if layout.is_banded else layout.count**2
    return for_points * (1 if has_only_flat_matrix(space, shape) else max(space.dimension(shape), 1) ** 2)


def matrix_for(problem: Problem, points: Polygons) -> NormalMatrix:
    if has_only_flat_matrix(problem.space, points.shape[3:]):
        return FlatMatrix(problem, points)
    # A joint magnifies a move by the ratio of its segments' lengths, once for each derivative that it carries over.
    ratio = 1.0 if problem.is_even else float((problem.lengths.roll(-1, 1) / problem.lengths).max())
    return NormalMatrix(problem, points, 1e-5 / ratio ** (problem.layout.continuity / 2))
