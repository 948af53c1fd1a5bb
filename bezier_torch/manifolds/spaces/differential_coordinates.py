"""Shapes of triangle meshes (von Tycowicz, Ambellan, Mukhopadhyay and Zachow 2018)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._support.arguments import ArrayLike, as_real, as_tensor, first_true, name_entry
from ..._support.numerics import in_full_precision, product
from ..._support.tracing import is_traced
from ..core.checks import check_weight, checked_constant
from ..core.geometry import Factor, Jet
from ..core.manifold import Manifold
from ..products.composite import Composite
from ..products.product_geometry import ProductGeometry
from .poisson import PoissonSolver
from .rotations import nearest_rotation
from .so3 import SO3
from .spd.manifold import SPD


class MeshGeometry(ProductGeometry):
    """The product of a rotation and a log-Euclidean stretch for each face."""

    ndim, packing = 4, "interleaved"

    def __init__(self, rotation_weights: Tensor, stretch_weights: Tensor) -> None:
        self.factors = (Factor(SO3.geometry, rotation_weights), Factor(SPD.geometry, stretch_weights))

    def split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        return [tuple(each.select(-3, part) for each in (x, *vectors)) for part in (0, 1)]

    def join(self, jets: Sequence[Jet]) -> Jet:
        return tuple(torch.stack(pair, -3) for pair in zip(*jets))

    def factor_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        return [(shape[0], 3, 3)] * 2


class DifferentialCoordinates(Composite):
    """Deformations of one triangle mesh, as a rotation and a stretch for each face, of shape `(faces, 2, 3, 3)`.

    With the reference's areas, the angles between the faces' rotations, and their stretches S and S':

        dist² = Σ area · (rotation_weight · 2 · angle² + stretch_weight · |log S - log S'|²)

    Args:
        vertices: The reference mesh, `(V, 3)`. It may have boundaries and several components.
        faces: Its triangles, `(F, 3)`, counting vertices from 0.
        rotation_weight: A positive factor on the rotations' share of the squared distance.
        stretch_weight: A positive factor on the stretches' share of the squared distance.

    Raises:
        ValueError: If a shape is wrong, a vertex is not finite, a face names no vertex or is degenerate, or a weight is
            not positive and finite.
        TypeError: If the faces are not integers, or the vertices are not real numbers.

    >>> square = torch.tensor([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    >>> shapes = bt.DifferentialCoordinates(square, [[0, 1, 2], [0, 2, 3]])
    >>> shapes.decode(shapes.encode(2 * square))[2]
    tensor([1.5000, 1.5000, 0.0000])
    """

    ndim = 4

    def __init__(
        self, vertices: ArrayLike, faces: ArrayLike, *, rotation_weight: float = 1.0, stretch_weight: float = 1.0
    ) -> None:
        super().__init__()
        reference = checked_constant(vertices, "vertices")
        if reference.ndim != 2 or reference.shape[1] != 3:
            raise ValueError(f"vertices has the shape {tuple(reference.shape)}, but needs (vertices, 3).")
        self._vertices, self._faces = reference, _checked_faces(faces, len(reference))
        self.rotation_weight = check_weight(rotation_weight, "rotation_weight")
        self.stretch_weight = check_weight(stretch_weight, "stretch_weight")
        frames, self._areas = self._frames(reference)
        self._inverse_frames = torch.linalg.inv(frames)
        self.geometry = MeshGeometry(2 * self.rotation_weight * self._areas, self.stretch_weight * self._areas)
        self._solver: PoissonSolver | None = None

    @property
    def vertices(self) -> Tensor:
        """A copy of the reference mesh's vertices, `(V, 3)` in float64."""
        return self._vertices.clone()

    @property
    def faces(self) -> Tensor:
        """A copy of the triangles' vertex indices, `(F, 3)`."""
        return self._faces.clone()

    def _settings(self) -> dict[str, Any]:
        weights = {"rotation_weight": self.rotation_weight, "stretch_weight": self.stretch_weight}
        return {"vertices": self._vertices, "faces": self._faces, **weights}

    def _frames(self, vertices: Tensor) -> tuple[Tensor, Tensor]:
        """Returns for each face a matrix whose columns are two edges and the unit normal, and the face's area."""
        a, b, c = vertices[..., self._faces.to(vertices.device), :].unbind(-2)
        normal = torch.linalg.cross(b - a, c - a)
        size = torch.linalg.vector_norm(normal, dim=-1)
        extent = (b - a).square().sum(-1) + (c - a).square().sum(-1)
        is_degenerate = size <= 4 * torch.finfo(size.dtype).eps * extent
        if is_traced() or vertices.is_meta:  # Values cannot be looked at, so NaN shows the fault.
            size = size.masked_fill(is_degenerate, torch.nan)
        else:
            if (bad := first_true(~vertices.isfinite().all(-1))) is not None:
                raise ValueError(f"{name_entry('vertices', bad, vertices.shape[:-1])} holds NaN or infinity.")
            if (bad := first_true(is_degenerate)) is not None:
                mesh, face = divmod(bad, len(self._faces))
                raise ValueError(
                    f"Face {face} (vertices {self._faces[face].tolist()}) is a degenerate triangle in "
                    f"{name_entry('vertices', mesh, vertices.shape[:-2])}: its corners lie on one line."
                )
        return torch.stack([b - a, c - a, normal / size.unsqueeze(-1)], -1), size / 2

    def encode(self, vertices: ArrayLike, align: bool = True) -> Tensor:
        """Converts meshes to points, by the polar decomposition of each face's deformation gradient.

        Args:
            vertices: Meshes `(..., V, 3)` that have the reference's faces.
            align: Whether to first rotate each mesh so that it best matches the reference.

        Returns:
            Points `(..., F, 2, 3, 3)`.

        Raises:
            ValueError: If the shape does not end in `(V, 3)`, a vertex is not finite, or a face is degenerate. In
                compiled code, such values give NaN.
            TypeError: If the vertices are not real numbers.
        """
        meshes = as_real(vertices, "vertices")
        if meshes.shape[-2:] != self._vertices.shape:
            raise ValueError(
                f"vertices has the shape {tuple(meshes.shape)}, but the reference has {len(self._vertices)} vertices, "
                f"so it needs (..., {len(self._vertices)}, 3)."
            )

        def deformation(meshes: Tensor) -> Tensor:
            gradients = product(self._frames(meshes)[0], self._inverse_frames.to(meshes))
            if align:
                reference = (self._vertices - self._vertices.mean(0)).to(meshes)
                turn = nearest_rotation(product(reference.mT, meshes - meshes.mean(-2, keepdim=True)))
                gradients = product(turn.unsqueeze(-3), gradients)
            rotations = nearest_rotation(gradients)
            stretches = product(rotations.mT, gradients)
            return torch.stack([rotations, (stretches + stretches.mT) / 2], -3)

        return in_full_precision(deformation, meshes)

    @torch.compiler.disable
    def decode(self, x: ArrayLike) -> Tensor:
        """Converts points to the meshes that match them best, by solving a Poisson equation.

        With D the deformation gradient from a reference face to the mesh's, and R and S that face's rotation and
        stretch, the vertices minimise the following, where the matrices act on the reference face's plane:

            Σ area · |D - R S|²

        Args:
            x: Points `(..., F, 2, 3, 3)`.

        Returns:
            Meshes `(..., V, 3)`, in which each connected component has the centroid that it has in the reference.

        Raises:
            ValueError: If the shape of x does not end in `(F, 2, 3, 3)`.
            TypeError: If x does not hold real numbers.
        """
        return self._run(self._decode, "x", x)

    def _decode(self, x: Tensor) -> Tensor:
        edges = self._inverse_frames[:, :2]
        hats = torch.cat([-edges.sum(1, keepdim=True), edges], 1)
        if self._solver is None:
            with torch.inference_mode(False):
                self._solver = PoissonSolver(self._vertices, self._faces, hats, self._areas)
        loads = product((self._areas[:, None, None] * hats).to(x), x[..., 1, :, :].mT, x[..., 0, :, :].mT)
        empty = x.new_zeros((*x.shape[:-4], *self._vertices.shape))
        meshes = self._solver.solve(empty.index_add(-2, self._faces.flatten().to(x.device), loads.flatten(-3, -2)))
        components = self._solver.components.to(x.device)
        shifts = empty.index_add(-2, components, self._vertices.to(x) - meshes)[..., components, :]
        return meshes + shifts / components.bincount()[components].unsqueeze(-1)

    def _members(self) -> Sequence[Manifold]:
        return SO3(), SPD()

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        expected = (self._faces.shape[0], 2, 3, 3)
        return None if tuple(shape) == expected else f"{expected}, as `encode` makes them from vertices"


def _checked_faces(given: ArrayLike, vertices: int) -> Tensor:
    faces = as_tensor(given, "faces")
    if faces.ndim != 2 or faces.shape[1] != 3 or len(faces) == 0:
        raise ValueError(f"faces has the shape {tuple(faces.shape)}, but needs (faces, 3): triangles only.")
    if faces.is_floating_point():
        raise TypeError(f"faces must hold integers, not {faces.dtype}.")
    faces = faces.to("cpu", torch.int64, copy=True)
    if (bad := first_true(((faces < 0) | (faces >= vertices)).any(1))) is not None:
        raise ValueError(
            f"Face {bad} has the vertex indices {faces[bad].tolist()}, but they run from 0 to {vertices - 1}."
        )
    return faces
