"""Manifolds that are isometric to weighted products of others, and inherit their maps and kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._ops.curve import Samples
from .._support.tensors import pad
from .manifold import Manifold
from .space import Space

# A point, followed by any number of tangent vectors at it.
Jet = tuple[Tensor, ...]


class CompositeSpace(Space):
    """Needs `_parts` and the first three methods. A part's tensors have an axis of copies before the point's own."""

    def _split(self, x: Tensor, *vectors: Tensor) -> list[Jet]:
        raise NotImplementedError

    def _join(self, jets: Sequence[Jet]) -> Jet:
        raise NotImplementedError

    def _part_shapes(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        """(copies, *P) for each part of a point of this shape."""
        raise NotImplementedError

    def _each(self, x: Tensor, *vectors: Tensor) -> list[tuple[Space, Jet]]:
        return [(part.space, jet) for part, jet in zip(self._parts, self._split(x, *vectors))]

    def _pairs(self, x: Tensor, y: Tensor, *vectors: Tensor) -> list[tuple[Space, Jet, Tensor]]:
        return [(space, jet, end[0]) for (space, jet), end in zip(self._each(x, *vectors), self._split(y))]

    def _total(self, values: Sequence[Tensor]) -> Tensor:
        weighed = [part.weigh(value) for part, value in zip(self._parts, values)]
        return sum(weighed[1:], weighed[0])

    def _projx(self, x: Tensor) -> Tensor:
        return self._join([(space._projx(*jet),) for space, jet in self._each(x)])[0]

    def _proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._join([(jet[0], space._proju(*jet)) for space, jet in self._each(x, u)])[1]

    def _egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        # Right where `_split` only selects coordinates.
        pieces = zip(self._parts, self._split(x, u))
        return self._join([(jet[0], part.unweigh(part.space._egrad2rgrad(*jet))) for part, jet in pieces])[1]

    def _inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self._total([space._inner(*jet) for space, jet in self._each(x, u, v)])

    def _dist2(self, x: Tensor, y: Tensor) -> Tensor:
        return self._total([space._dist2(jet[0], end) for space, jet, end in self._pairs(x, y)])

    def _logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self._join([(*jet, space._logmap(jet[0], end)) for space, jet, end in self._pairs(x, y)])[1]

    def _geodesic(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        times = t.reshape(t.shape[: t.ndim - self.ndim])
        pairs = self._pairs(x, y)
        return self._join([(space._geodesic(pad(times, space.ndim + 1), jet[0], end),) for space, jet, end in pairs])[0]

    def _advance(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        return self._join([space._advance(*jet) for space, jet in self._each(x, u, *vectors)])

    def _retract(self, x: Tensor, u: Tensor, *vectors: Tensor) -> Jet:
        return self._join([space._retract(*jet) for space, jet in self._each(x, u, *vectors)])

    def _transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self._join([(end, space._transp(jet[0], end, jet[1])) for space, jet, end in self._pairs(x, y, v)])[1]

    def _curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return self._join([(jet[0], space._curvature(*jet)) for space, jet in self._each(x, u, v, w)])[1]

    def _tame(self, x: Tensor, u: Tensor) -> Tensor:
        return self._join([(jet[0], space._tame(*jet)) for space, jet in self._each(x, u)])[1]

    def _align(self, x: Tensor, y: Tensor, *vectors: Tensor) -> Jet:
        if not self._has_gauge:
            return y, *vectors
        return self._join([space._align(start, *jet) for space, jet, start in self._pairs(y, x, *vectors)])

    def _chain(self, points: Tensor) -> Tensor:
        if not self._has_gauge:
            return points
        jets = [(_unfold(space._chain(_fold(part)), part.shape[2]),) for space, (part,) in self._each(points)]
        return self._join(jets)[0]

    def _dimension(self, shape: Sequence[int]) -> int:
        return sum(own[0] * part.space._dimension(own[1:]) for part, own in zip(self._parts, self._part_shapes(shape)))

    def _defect(self, x: Tensor) -> Tensor:
        return torch.stack([space._defect(*jet).amax(-1) for space, jet in self._each(x)]).amax(0)

    def _explain(self, x: Tensor) -> str:
        space, (copies,) = max(self._each(x), key=lambda each: float(each[0]._defect(*each[1]).max()))
        worst = int(space._defect(copies).argmax())
        return f"has a {f'factor {worst}' if len(copies) > 1 else 'part'} that {space._explain(copies[worst])}"

    def _origin(self, shape: Sequence[int], like: Tensor) -> Tensor:
        pieces = zip(self._parts, self._part_shapes(shape))
        return self._join([(part.space._origin(own[1:], like).expand(own),) for part, own in pieces])[0]

    def _random(self, noise: Tensor) -> Tensor:
        return self._join([(space._random(*jet),) for space, jet in self._each(noise)])[0]

    # Curves and Euler steps take the copies as further curves or rows, unless the whole has a kernel of its own.

    def _over_curves(self, at: Samples, jets: list[tuple[Space, Jet]], evaluate: Callable[..., Jet]) -> Jet:
        results = []
        for space, jet in jets:
            copies = jet[0].shape[2]
            values = evaluate(space, copied(at, copies), *map(_fold, jet))
            if at.index is None:
                results.append(tuple(_unfold(value, copies) for value in values))
            else:
                results.append(tuple(torch.unflatten(value, 0, (at.index.shape[0], copies)) for value in values))
        return self._join(results)

    def _curve(self, points: Tensor, at: Samples) -> Tensor:
        if self._kernel(points) is not None:
            return super()._curve(points, at)
        return self._over_curves(at, self._each(points), lambda space, at, part: (space._curve(part, at),))[0]

    def _reference_curve(self, points: Tensor, at: Samples) -> Tensor:
        return self._over_curves(at, self._each(points), lambda space, at, part: (space._reference_curve(part, at),))[0]

    def _push(self, points: Tensor, at: Samples, moves: Tensor | None, rates: Tensor | None) -> tuple[Tensor, Tensor]:
        if self._kernel(points) is not None:
            return super()._push(points, at, moves, rates)

        def push(space: Space, where: Samples, part: Tensor, part_moves: Tensor | None = None) -> Jet:
            if rates is None:
                return space._push(part, where, part_moves, None)
            copies = where.times.shape[0] // max(rates.shape[0], 1)
            return space._push(part, where, part_moves, _repeat_rows(rates, copies))

        x, change = self._over_curves(at, self._each(points) if moves is None else self._each(points, moves), push)
        return x, change

    def _acceleration(self, points: Tensor, at: Samples) -> tuple[Tensor, Tensor]:
        x, change = self._over_curves(at, self._each(points), lambda space, at, part: space._acceleration(part, at))
        return x, change

    def _euler_by_parts(self, x: Tensor, u: Tensor, lengths: Tensor, step: Callable[..., Jet]) -> tuple[Tensor, Tensor]:
        jets = []
        for space, jet in self._each(x[:, 0], x[:, 1], u[:, 0], u[:, 1]):
            rows, copies = jet[0].shape[:2]
            pairs = (torch.stack(pair, 2).flatten(0, 1) for pair in (jet[:2], jet[2:]))
            moved, turned = (
                torch.unflatten(pair, 0, (rows, copies)) for pair in step(space, *pairs, _repeat_rows(lengths, copies))
            )
            jets.append((*moved.unbind(2), *turned.unbind(2)))
        joined = self._join(jets)
        return torch.stack(joined[:2], 1), torch.stack(joined[2:], 1)

    def _euler(self, x: Tensor, u: Tensor, lengths: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        if self._kernel(x) is not None:
            return super()._euler(x, u, lengths, steps)
        return self._euler_by_parts(x, u, lengths, lambda space, *state: space._euler(*state, steps))

    def _reference_euler(self, x: Tensor, velocity: Tensor, lengths: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        return self._euler_by_parts(x, velocity, lengths, lambda space, *state: space._reference_euler(*state, steps))


class Composite(CompositeSpace, Manifold):
    pass


def _fold(part: Tensor) -> Tensor:
    """(curves, Q, copies, ...) to (curves * copies, Q, ...)."""
    return part.transpose(1, 2).flatten(0, 1)


def _unfold(values: Tensor, copies: int) -> Tensor:
    return torch.unflatten(values, 0, (values.shape[0] // copies, copies)).transpose(1, 2)


def _repeat_rows(rows: Tensor, copies: int) -> Tensor:
    # Flattening an expanded view would tie a trace to the sizes in torch 2.10.
    if copies == 1:
        return rows
    return rows.index_select(0, torch.arange(rows.shape[0] * copies, device=rows.device) // copies)


def copied(at: Samples, copies: int) -> Samples:
    """The samples of curves that each come in several consecutive copies. Ragged ones are repeated in place."""
    if copies == 1:
        return at
    index = at.index
    if index is not None:
        index = (index.unsqueeze(1) * copies + torch.arange(copies, device=index.device)).flatten()
    return Samples(_repeat_rows(at.times, copies), index, at.offsets, at.degree)
