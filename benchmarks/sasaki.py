"""Euler steps of the Sasaki metric."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import bezier_torch as bt

from . import limits, plain
from .harness import Line, Peer, compare
from .workloads import polygons, tangents

_LENGTH = 0.05


def _coordinates(field: Tensor) -> list[Tensor]:
    return list(field.movedim(0, -1).unbind(-2))


def _steps(
    name: str, manifold: bt.Manifold, shape: tuple[int, ...], rows: int, step: Callable[..., Any]
) -> Iterator[Line]:
    p, bundle = polygons(manifold, rows, 1, shape)[:, 0], bt.TangentBundle(manifold)
    u, v, w = (tangents(manifold, p, 1.0) for _ in range(3))
    x, velocity = torch.stack([p, u], 1), torch.stack([v, w], 1)

    def as_ours(state: Any) -> Tensor:
        return torch.stack([torch.stack(field, -2).movedim(-1, 0) for field in state], 1)

    def on_our_arrays(x: Tensor, velocity: Tensor) -> tuple[Tensor, ...]:
        return as_ours(step([_coordinates(field) for field in (*x.unbind(1), *velocity.unbind(1))], _LENGTH)).split(
            2, 1
        )

    def repeated(step: Callable[..., Any], count: int) -> Any:
        return functools.reduce(lambda state, _: step(state, _LENGTH), range(count), apart)

    apart, fast = [[each.contiguous() for each in _coordinates(field)] for field in (p, u, v, w)], plain.compiled(step)
    joined = functools.partial(torch.cat, dim=1)
    for count in (1, 16):
        peers = [
            Peer(
                "compiled torch, on an array for each coordinate",
                functools.partial(repeated, fast, count),
                5,
                1,
                as_ours,
            )
        ]
        if count == 1:
            peers += [
                Peer(
                    "compiled torch, on our arrays",
                    functools.partial(plain.compiled(on_our_arrays), x, velocity),
                    5,
                    1,
                    joined,
                ),
                Peer(
                    "eager torch, on our arrays",
                    functools.partial(on_our_arrays, x, velocity),
                    20 if shape == (3,) else None,
                    1,
                    joined,
                ),
                limits.copying(x, velocity),
            ]
        ours = functools.partial(bundle.euler_step, x, velocity, _LENGTH, steps=count)
        yield from compare(f"{count} Sasaki step{'s' * (count > 1)} on {name}, {rows:,} rows", ours, peers, view=joined)


def sasaki() -> Iterator[Line]:
    yield from _steps("S²", bt.Sphere(), (3,), 1 << 17, plain.sphere_euler)
    yield from _steps("SO(3)", bt.UnitQuaternions(), (4,), 1 << 17, plain.sphere_euler)
    yield from _steps("Kendall 16×2", bt.Kendall(), (16, 2), 1 << 14, plain.planar_euler)
