"""The leaves of a manifold's tree of parts. Solvers treat each leaf, and each copy of it, as a problem of its own."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .composite import Jet
from .space import Part


def to_leaves(space: Any, x: Tensor, *vectors: Tensor) -> list[Jet]:
    """For each leaf, its jet of tensors (..., copies, *P)."""
    axis = x.ndim - space.ndim
    if not space._parts:
        return [tuple(each.unsqueeze(-space.ndim - 1) for each in (x, *vectors))]
    return [
        tuple(each.flatten(axis - leaf[0].ndim, axis + 1 - leaf[0].ndim) for each in leaf)
        for part, jet in space._each(x, *vectors)
        for leaf in to_leaves(part, *jet)
    ]


def from_leaves(space: Any, jets: Sequence[Jet], shape: Sequence[int]) -> Jet:
    """Undoes `to_leaves` for points of this shape."""

    def assemble(space: Any, remaining: Iterator[Jet], shape: Sequence[int], copies: tuple[int, ...]) -> Jet:
        if not space._parts:
            axis = -space.ndim - 1
            return tuple(torch.unflatten(each, axis, (*copies, 1)).squeeze(axis) for each in next(remaining))
        shapes = space._part_shapes(shape)
        return space._join(
            [assemble(part.space, remaining, own[1:], (*copies, own[0])) for part, own in zip(space._parts, shapes)]
        )

    return assemble(space, iter(jets), shape, ())


def leaves(space: Any, shape: Sequence[int]) -> list[Part]:
    """The leaves for points of this shape, each with a tensor of weights."""
    if not space._parts:
        return [Part(space, torch.ones(1, dtype=torch.float64, device="cpu"))]
    found = []
    for (part, weights), own in zip(space._parts, space._part_shapes(shape)):
        outer = torch.as_tensor(weights, dtype=torch.float64, device="cpu").expand(own[0]).unsqueeze(1)
        found += [Part(leaf, (outer * inner).flatten()) for leaf, inner in leaves(part, own[1:])]
    return found
