"""Groups a spline's independent control points into blocks, so that its normal matrix is block tridiagonal."""

import functools

import torch
from torch import Tensor

from ....splines.layout import Layout
from ....splines.sparsity import sparsity_of


class BlockStructure:
    """Blocks of consecutive points such that each segment's window lies within two neighbouring blocks.

    The blocks are coloured so that two of one colour never meet in a segment. One evaluation of the spline therefore
    gives its derivatives in all blocks of a colour. Shorter blocks are padded to the size of the longest.

    Attributes:
        is_dense: Whether there is a single block.
        count: The number of blocks.
        size: The number of points in a padded block.
        colours: The number of colours.
        columns: For each point, its place among the `colours * size` points whose derivatives one segment can see.
    """

    def __init__(self, layout: Layout, device: torch.device) -> None:
        sparsity = sparsity_of(layout)
        self.is_dense, ends = sparsity.is_dense, sparsity.ends
        if self.is_dense:
            ends = [sparsity.count]
        elif not layout.closed:
            # The first window starts with as many points as the second shares with it. They form a block of their own.
            ends = [ends[0] - (ends[1] - sparsity.widths[1]), *ends]
        points = torch.arange(sparsity.count, device=device)
        self._block = torch.searchsorted(torch.tensor(ends, device=device), points, right=True)
        self._slot = points - torch.searchsorted(self._block, self._block)
        self.count, self.size = len(ends), int(self._slot.max()) + 1

        self._colour = torch.arange(self.count, device=device) % 2
        if layout.closed and not self.is_dense and self.count % 2:
            self._colour[-1] = 2
        self.colours = int(self._colour.max()) + 1
        self.columns = self._colour[self._block] * self.size + self._slot
        self._later = torch.arange(layout.segments, device=device) + (not layout.closed)  # each segment's two blocks
        self._earlier = (self._later - 1) % self.count

    def scatter(self, values: Tensor) -> Tensor:
        """Rearranges `(curves, copies, K + 1, a, b)` as `(curves, copies, blocks, size * a, b)`, padded with zeros."""
        padded = values.new_zeros((*values.shape[:2], self.count, self.size, *values.shape[3:]))
        padded[:, :, self._block, self._slot] = values
        return padded.flatten(3, 4)

    def gather(self, padded: Tensor) -> Tensor:
        """Undoes `scatter`."""
        return padded.unflatten(3, (self.size, -1))[:, :, self._block, self._slot]

    def assemble(self, by_segment: Tensor) -> tuple[Tensor, Tensor]:
        """Adds the segments' matrices `(curves, copies, segments, n, n)` up to the diagonal and the upper blocks."""
        if self.is_dense:
            return by_segment, torch.zeros_like(by_segment)
        parts = by_segment.unflatten(4, (self.colours, -1)).unflatten(3, (self.colours, -1)).transpose(4, 5)
        segments = torch.arange(len(self._later), device=parts.device)
        earlier, later = self._colour[self._earlier], self._colour[self._later]
        zeros = parts.new_zeros((*parts.shape[:2], self.count, *parts.shape[-2:]))
        diagonal = zeros.index_add(2, self._earlier, parts[:, :, segments, earlier, earlier])
        diagonal.index_add_(2, self._later, parts[:, :, segments, later, later])
        return diagonal, zeros.index_add(2, self._earlier, parts[:, :, segments, earlier, later])


@functools.lru_cache(maxsize=16)
def block_structure_of(layout: Layout, device: torch.device) -> BlockStructure:
    """Returns the block structure of a layout, which is made once for each device."""
    with torch.inference_mode(False):
        return BlockStructure(layout, device)
