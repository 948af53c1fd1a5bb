"""What no implementation of a workload can beat."""

import torch
from torch import Tensor

from .harness import Peer


def writing(values: Tensor) -> Peer:
    return Peer("limit: writing the output", lambda: torch.empty_like(values).fill_(1), convert=None)


def copying(*arrays: Tensor) -> Peer:
    return Peer("limit: copying the input", lambda: [array.clone() for array in arrays], convert=None)


def arithmetic(points: Tensor, t: Tensor) -> Peer:
    """The time in which a matrix product, the nearest thing to the cores' peak, does as many vector operations.

    A cubic on S² takes 3 for its time, 4 for each term of the series, and in each of its 6 geodesics 9 and 2 more
    for each term. Curves take as many terms as bring the series in their longest chord below half an ulp.
    """
    ratios = points.diff(dim=1).square().sum(-1).amax(1).double() / 4
    terms = ((2 * torch.finfo(points.dtype).eps / ratios).log() / ratios.log()).ceil().clamp_min(1)
    operations, size = float((3 + 6 * 9 + 16 * terms).sum()) * t.shape[1], 1024
    matrix = points.new_ones(size, size)
    name = f"limit: {operations / t.numel():.0f} operations a point at the peak rate"
    return Peer(name, lambda: matrix @ matrix, share=size**3 / operations, convert=None)
