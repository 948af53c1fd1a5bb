"""A problem's Gauss-Newton matrix on any geometry, and the cheaper matrix of the same problem on a line."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...._solvers.linear import CyclicTridiagonal
from ...._support.numerics import pseudo_random
from ...._support.tensors import flatten_last, scaled
from ....manifolds.core.geometry import Geometry
from ....manifolds.kernels import maps
from ....manifolds.products.product_geometry import ProductGeometry
from ....manifolds.spaces.euclidean import Euclidean
from ....splines.layout import Layout
from ...data.axes import PerCurve, Polygons, middle
from ...terms.problem import Problem
from .block_structure import block_structure_of
from .jacobian import SegmentEquations

RANK_TOLERANCE = 1e-13  # on the smallest eigenvalue of the normal matrix, relative to its mean one
_MOST_INVERTED = 48  # control points


class NormalMatrix:
    """The Gauss-Newton matrix at given control points, in an orthonormal basis of each one's tangent space.

    Attributes:
        scale: The mean diagonal entry, `(curves, copies)`, which is the unit of the damping.
    """

    def __init__(self, problem: Problem, points: Polygons, spacing: float) -> None:
        """`spacing` is the length of the moves by which the Jacobian is found."""
        self._problem, self._space, self._points = problem, problem.space, points
        self._blocks = blocks = block_structure_of(problem.layout, points.device)
        self._basis = problem.space.basis(points)
        count, dimension = self._basis.shape[2:4]

        # Each column of the Jacobian moves one point of every block of one colour, along one axis of its basis.
        is_free = problem.free_part(points.new_ones((1, 1, count, dimension, 1)))
        is_moved = blocks.columns.unsqueeze(1) == torch.arange(blocks.colours * blocks.size, device=points.device)
        moves = scaled((is_moved * is_free[0, 0, :, 0])[None, None], self._basis.unsqueeze(3)).flatten(3, 4)
        equations = SegmentEquations(problem.splines, points, moves, spacing, blocks.is_dense)
        for term in problem.terms:
            term.add_blocks(problem.splines, equations)

        diagonal, self._upper = blocks.assemble(equations.matrices)
        self.scale = diagonal.diagonal(dim1=3, dim2=4).sum((2, 3)) / (count * dimension)
        if problem.fixed is not None:  # The samples may say nothing of the other points.
            self.scale = self.scale.maximum(problem.samples.total_weights.unsqueeze(1) / (10 * count) ** 2)
        is_padding = 1 - blocks.scatter(is_free).squeeze(4)
        self._diagonal = diagonal + scaled(self.scale, torch.diag_embed(is_padding))

    def _factored(self, damping: Tensor | float) -> CyclicTridiagonal:
        identity = torch.eye(self._diagonal.shape[-1], dtype=self.scale.dtype, device=self.scale.device)
        shift = (damping * self.scale)[:, :, None, None, None] * identity
        return CyclicTridiagonal(self._diagonal + shift, self._upper)

    def factor(self, damping: Tensor | float) -> None:
        """Prepares `solve` and `precondition`. The damping is in units of `scale`."""
        self._factor = self._factored(damping)

    def _solve_columns(self, columns: Tensor) -> Tensor:
        return self._blocks.gather(self._factor.solve(self._blocks.scatter(columns)))

    def solve(self, vectors: Polygons) -> Polygons:
        """Solves the damped equations for tangent vectors at the control points, and returns tangent vectors."""
        free = self._problem.free_part(vectors).unsqueeze(3)
        coordinates = self._space.inner(self._points.unsqueeze(3), self._basis, free)
        return scaled(self._solve_columns(coordinates.unsqueeze(4)).squeeze(4), self._basis).sum(3)

    def precondition(self, covectors: Polygons) -> Polygons:
        """Solves the damped equations for a gradient in the coordinates, and returns tangent vectors."""
        basis = self._basis.flatten(4)
        solved = self._solve_columns(basis @ self._problem.free_part(covectors).flatten(3).unsqueeze(4))
        return (solved.mT @ basis).view_as(covectors)


class FlatMatrix(NormalMatrix):
    """The matrix of the same problem on a line, applied to each coordinate.

    In a flat space it is the true one. Elsewhere it is a preconditioner, whose cost does not grow with the dimension.
    """

    def __init__(self, problem: Problem) -> None:
        origin = problem.splines.lengths.new_zeros((problem.curves, 1, problem.layout.count, 1))
        super().__init__(problem.with_geometry(Euclidean.geometry), origin, spacing=1.0)
        self._space = problem.space
        self._inverse: Tensor | None = None

    def moved_to(self, points: Polygons) -> "FlatMatrix":
        """Tells the matrix in whose tangent spaces the next vectors lie, and returns the matrix."""
        self._points = points
        return self

    def factor(self, damping: Tensor | float) -> None:
        super().factor(damping)
        count = self._problem.layout.count
        # One product with the inverse is faster than substitution, and accurate enough for a preconditioner.
        if not self._space.is_flat and count <= _MOST_INVERTED:
            identity = torch.eye(count, dtype=self.scale.dtype, device=self.scale.device).unsqueeze(1)
            shape = torch.broadcast_shapes(self.scale.shape, torch.as_tensor(damping).shape)
            self._inverse = self._solve_columns(identity.expand(*shape, -1, -1, -1)).squeeze(3)

    def solve(self, vectors: Polygons) -> Polygons:
        space, points, center = self._space, self._points, middle(self._points)
        gathered = space.approximate_transport(points, center, self._problem.free_part(vectors))
        rows = flatten_last(gathered, space.ndim)
        solved = self._solve_columns(rows.unsqueeze(3)) if self._inverse is None else self._inverse @ rows
        return maps.tangent(space, points, space.approximate_transport(center, points, solved.reshape(vectors.shape)))

    def precondition(self, covectors: Polygons) -> Polygons:
        space = self._space
        return self.solve(covectors if space.has_plain_metric else maps.gradient(space, self._points, covectors))

    def is_rank_deficient(self) -> PerCurve:
        """Says whether each curve's matrix is singular, by two steps of inverse iteration. It undoes `factor`."""
        self._factor = self._factored(RANK_TOLERANCE / 16)
        start = pseudo_random((1, 1, self._problem.layout.count, 1, 1), self.scale).expand(
            len(self.scale), -1, -1, -1, -1
        )
        first = self._solve_columns(start)
        smallest = first.flatten(1).norm(dim=1) / self._solve_columns(first).flatten(1).norm(dim=1)
        return ~(smallest > RANK_TOLERANCE * self.scale.squeeze(1))


def affords_own_matrix(space: Geometry, shape: Sequence[int]) -> bool:
    """Says whether the Gauss-Newton matrix for points of this shape is worth its cost beside the flat one."""
    return space.dimension(shape) <= space.solver_hints.largest_dimension


def matrix_for(problem: Problem, points: Polygons) -> NormalMatrix:
    """Returns the best matrix that the problem affords at these control points."""
    if not affords_own_matrix(problem.space, points.shape[3:]):
        return FlatMatrix(problem).moved_to(points)
    # A joint magnifies a move by the ratio of its segments' lengths, once for each derivative that it carries over.
    lengths = problem.splines.lengths
    ratio = 1.0 if problem.splines.is_even else float((lengths.roll(-1, 1) / lengths).max())
    return NormalMatrix(problem, points, 1e-5 / ratio ** (problem.layout.continuity / 2))


def matrix_size(space: Geometry, shape: Sequence[int], layout: Layout) -> int:
    """Returns about how many numbers the matrices of one curve have, on all leaves together."""
    if isinstance(space, ProductGeometry):
        factors = zip(space.factors, space.factor_shapes(shape))
        return sum((1 if own.is_flat else size[0]) * matrix_size(own, size[1:], layout) for (own, _), size in factors)
    pairs_of_points = layout.segments * (layout.degree + 1) ** 2 if layout.is_banded else layout.count**2
    return pairs_of_points * (max(space.dimension(shape), 1) ** 2 if affords_own_matrix(space, shape) else 1)
