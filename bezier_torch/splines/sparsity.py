"""Which independent control points each segment of a spline depends on.

Every band matrix of a fit takes its shape from this description, in Python and in the kernels.
"""

import functools
import itertools

import torch
from torch import Tensor

from .layout import Layout


class Sparsity:
    """Holds each segment's window, which is the run of consecutive independent points that determine the segment.

    A window starts with the last points of the segment before, since the joint's dependent points follow from those.
    On a closed spline the first window wraps round. Where low degrees let one joint depend on another, the layout is
    not banded, and every window holds all points.

    Attributes:
        count: The number of independent points.
        widths: The number of points in each window.
        ends: For each window, the number of the point after its last one.
        is_dense: Whether the spline is best treated as a whole, because it has one segment or is not banded.
    """

    def __init__(self, layout: Layout) -> None:
        self.count, self.is_dense = layout.count, layout.segments == 1 or not layout.is_banded
        if layout.is_banded:
            self.widths = [degree + 1 for degree in layout.degrees]
            new_points = [degree - layout.continuity for degree in layout.degrees]
            self.ends = list(itertools.accumulate(new_points, initial=layout.count - sum(new_points)))[1:]
        else:
            self.widths = self.ends = [layout.count] * layout.segments

    def window(self, segment: int) -> list[int]:
        """Returns the numbers of the points that determine a segment, in their order along the spline."""
        end = self.ends[segment]
        return [point % self.count for point in range(end - self.widths[segment], end)]

    @functools.cached_property
    def table(self) -> Tensor:
        """The first point and the width of each window, `(segments, 2)` on the CPU, as the kernels read them."""
        rows = [((end - width) % self.count, width) for end, width in zip(self.ends, self.widths)]
        with torch.inference_mode(False):
            return torch.tensor(rows, device="cpu")


@functools.lru_cache(maxsize=16)
def sparsity_of(layout: Layout) -> Sparsity:
    """Returns the sparsity of a layout, which is derived once."""
    return Sparsity(layout)
