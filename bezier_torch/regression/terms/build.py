"""Makes the least-squares problems of a manifold's leaves from checked samples."""

from torch import Tensor

from ..._support.ranks import Ranks
from ...manifolds.products.leaves import leaf_points, leaves
from ...splines.layout import Layout
from ..data.observations import Chunk, Observations
from ..data.samples import SampleSet
from .distance import DistanceTerm
from .losses import SQUARED, Loss
from .problem import Problem
from .spline_space import SplineSpace


def build_problems(
    data: Observations,
    chunk: Chunk,
    layout: Layout,
    times: Tensor,
    lengths: Tensor | None,
    ranks: Ranks,
    loss: Loss = SQUARED,
) -> list[Problem]:
    """Returns one problem for each leaf of the manifold, whose only term is the distance to the samples.

    Args:
        data: All samples.
        chunk: Those of the curves that are to be fitted, in order of time.
        layout: The splines' layout.
        times: The chunk's times, on the scale on which segment i covers [i, i + 1].
        lengths: The durations of the segments `(curves, L)`, or None if they are equal.
        ranks: The processes that hold the other samples of these curves.
        loss: The loss of a sample's squared distance.
    """
    samples = SampleSet(chunk.index, times, chunk.weights, chunk.size, layout.segments, ranks)
    is_even = lengths is None
    lengths = times.new_ones((chunk.size, layout.segments)) if lengths is None else lengths / lengths.mean(1, True)
    is_even = is_even or bool((lengths == 1).all())
    problems = []
    for (leaf, copy_weights), y in zip(leaves(data.space, data.point_shape), leaf_points(data.space, chunk.y)):
        splines = SplineSpace(leaf, layout, lengths, is_even)
        problems.append(Problem(splines, (DistanceTerm(samples, y, loss),), copy_weights.to(times.device)))
    return problems
