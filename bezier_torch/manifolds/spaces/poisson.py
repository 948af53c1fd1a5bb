"""Recovers a mesh's vertices from its triangles' deformation gradients."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import torch
from torch import Tensor


class PoissonSolver:
    """Solves systems with the area-weighted Laplacian of a reference mesh, with one vertex of each component fixed.

    `gradients` `(faces, 3, 3)` holds the gradient of each corner's hat function as a row.
    """

    def __init__(self, vertices: Tensor, faces: Tensor, gradients: Tensor, areas: Tensor) -> None:
        count, corners = len(vertices), faces.numpy()
        entries = (areas[:, None, None] * gradients @ gradients.mT).numpy().ravel()
        rows, columns = np.repeat(corners, 3, axis=1).ravel(), np.tile(corners, 3).ravel()
        links = scipy.sparse.coo_matrix((np.ones(len(rows)), (rows, columns)), shape=(count, count))
        labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        self.components = torch.from_numpy(labels).long()
        self._free = np.setdiff1d(np.arange(count), np.unique(labels, return_index=True)[1])
        laplacian = scipy.sparse.csr_matrix((entries, (rows, columns)), shape=(count, count))
        self._factor = scipy.sparse.linalg.splu(laplacian[self._free][:, self._free].tocsc())

    def solve(self, right_side: Tensor) -> Tensor:
        """Returns the solution `(..., vertices, 3)` for a right-hand side of that shape, with derivatives."""
        return _Solve.apply(right_side, self)

    def substitute(self, right_side: Tensor) -> Tensor:
        """Returns the solution from the stored LU factors, without derivatives."""
        columns = right_side.detach().movedim(-2, 0)
        known = columns.flatten(1).to("cpu", torch.float64).numpy()
        solution = np.zeros_like(known)
        if known.size:
            solution[self._free] = self._factor.solve(known[self._free])
        return torch.from_numpy(solution).to(right_side).reshape(columns.shape).movedim(0, -2).clone()


class _Solve(torch.autograd.Function):
    """Differentiates the solution. It is a symmetric linear map of the right-hand side, and so its own derivative."""

    @staticmethod
    def forward(right_side: Tensor, solver: PoissonSolver) -> Tensor:
        return solver.substitute(right_side)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solver = inputs[1]

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return ctx.solver.solve(cotangent), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return ctx.solver.solve(tangent)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], right_side: Tensor, solver: PoissonSolver) -> tuple[Tensor, int]:
        return solver.solve(right_side.movedim(dims[0], 0)), 0
