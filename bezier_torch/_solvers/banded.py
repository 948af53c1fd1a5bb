"""Factors batches of symmetric band matrices. They lie end to end as one matrix for LAPACK, which runs on the host."""

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor


class Banded:
    """The Cholesky factors of matrices, each of which is a sum of small blocks along its diagonal.

    Args:
        blocks: Positive semidefinite blocks, `(matrices, windows, w, w)`.
        rows: The rows to which each block belongs, `(windows, w)`. A window is w consecutive rows, in any order.
        diagonal: A further diagonal, `(matrices, size)`.
    """

    def __init__(self, blocks: Tensor, rows: Tensor, diagonal: Tensor) -> None:
        size, width = diagonal.shape[1], rows.shape[1]
        first, second = rows.unsqueeze(2), rows.unsqueeze(1)
        gaps, self._is_lower = (first - second).abs(), first >= second
        self._places = (torch.minimum(first, second) * width + gaps).flatten()
        self._mirrored = ((size - 1 - torch.maximum(first, second)) * width + gaps).flatten()
        self._blocks, self._diagonal = blocks.flatten(1), diagonal
        self._band = self._assembled(self._places, self._is_lower, diagonal)
        self._factor = self._factored(self._band)

    def _assembled(self, places: Tensor, is_taken: Tensor, diagonal: Tensor) -> Tensor:
        width = is_taken.shape[1]
        band = diagonal.new_zeros((*diagonal.shape, width))
        band.flatten(1).scatter_add_(1, places.expand_as(self._blocks), self._blocks * is_taken.flatten())
        # A few units in the last place keep a nearly singular matrix from stopping the others' factorisation.
        band[..., 0] = band[..., 0] * (1 + 1e-15 * width) + diagonal
        return band

    @staticmethod
    def _factored(band: Tensor) -> np.ndarray:
        columns = band.flatten(0, 1).cpu().numpy().T
        for boost in (1e-13, 1e-11, 1e-9):
            factor, failure = lapack.dpbtrf(columns, lower=1)
            if not failure:
                return factor
            columns = np.concatenate([columns[:1] * (1 + boost), columns[1:]])
        raise ValueError("The times or weights are too extreme for the fit's normal matrix to be factored.")

    def _windows(self, band: Tensor | np.ndarray, places: Tensor) -> Tensor:
        entries = band if isinstance(band, Tensor) else torch.from_numpy(band.T).to(places.device)
        return entries.reshape(len(self._diagonal), -1)[:, places].unflatten(1, self._is_lower.shape)

    def inverse_blocks(self) -> Tensor:
        """Returns the inverses' blocks. Eliminating the rows on both sides of a window leaves a small matrix."""
        backwards = self._factored(self._assembled(self._mirrored, self._is_lower, self._diagonal.flip(1)))
        lower = self._windows(self._factor, self._places) * self._is_lower
        upper = self._windows(backwards, self._mirrored) * self._is_lower.mT
        return torch.linalg.inv_ex(lower @ lower.mT + upper @ upper.mT - self._windows(self._band, self._places))[0]

    def solve(self, columns: Tensor, *, by_root: bool = False) -> Tensor:
        """Solves for right-hand sides `(matrices, size, columns)`.

        With `by_root` it solves with the transposed factor alone, which turns white noise into noise whose covariance
        is the inverse.
        """
        if columns.numel() == 0:  # SciPy would write past the end of it.
            return columns
        given = columns.flatten(0, 1).cpu().numpy()
        if by_root:
            found = lapack.dtbtrs(self._factor, given, uplo="L", trans="T")[0]
        else:
            found = lapack.dpbtrs(self._factor, given, lower=1)[0]
        return torch.from_numpy(found).to(columns.device).reshape(columns.shape)
