"""Anderson's acceleration of the iteration x += residual(x), for many systems of equations at once."""

import torch
from torch import Tensor

from .._support.tensors import scaled

_MEMORY = 8
_LEASH, _MIXED_ROUNDS = 0.5, 30  # How far and how long mixing may stray from plain steps that are safe.


class Systems:
    """Which rows make one system of equations. Here each row is one; a subclass may join them."""

    is_safe = False  # whether a plain step is progress even where the residual grows, as when it lowers a cost

    def sum(self, values: Tensor) -> Tensor:
        """Over each system's rows."""
        return values

    def largest(self, values: Tensor) -> Tensor:
        return values

    def spread(self, values: Tensor) -> Tensor:
        """Each system's value, for each of its rows."""
        return values

    def narrow(self, is_open: Tensor) -> bool:
        """Tells which systems go on. Returns whether the others' rows may be dropped."""
        return True


class History:
    """The last steps of rows like x, and how the residual changed with each. A mix of them cancels the residual."""

    def __init__(self, x: Tensor, systems: Systems) -> None:
        is_joined = type(systems) is not Systems
        self._changes = x.new_empty(len(x), _MEMORY if is_joined else min(_MEMORY, x.shape[1]), x.shape[1])
        self._moves, self._systems, self._count = torch.empty_like(self._changes), systems, 0

    def _filled(self) -> tuple[Tensor, Tensor]:
        return self._changes[:, : self._count], self._moves[:, : self._count]

    def step(self, value: Tensor, trust: Tensor | None = None) -> Tensor:
        """For the residual `value`, of which each row's plain step takes the share `trust`."""
        systems, (changes, moves) = self._systems, self._filled()

        def trusted(rows: Tensor) -> Tensor:
            return rows if trust is None else scaled(trust, rows)

        if self._count == 0:
            return trusted(value)
        if systems.is_safe and self._count // _MIXED_ROUNDS % 2 == 1:
            # Where mixing has not helped, the iterate drifts along a straight line. Momentum hurries it.
            is_drifting = self._last_step * value > 0
            return trusted(value) + torch.where(is_drifting, 0.9 * self._last_step, 0).clamp(-_LEASH, _LEASH)
        gram = systems.sum(changes @ changes.mT)
        gram.diagonal(0, 1, 2).add_(1e-10)
        mix = systems.spread(torch.linalg.solve_ex(gram, systems.sum(changes @ value.unsqueeze(2))).result.mT)
        correction = (mix @ moves + trusted(mix @ changes)).squeeze(1)
        return trusted(value) - (correction.nan_to_num(0).clamp(-_LEASH, _LEASH) if systems.is_safe else correction)

    def add(self, step: Tensor, change: Tensor) -> None:
        norm = self._systems.spread(self._systems.sum(torch.linalg.vector_norm(change, dim=1).square()).sqrt())
        unit, slot = torch.where(norm > 0, 1 / norm, 0).unsqueeze(1), self._count % self._changes.shape[1]
        torch.mul(unit, change, out=self._changes[:, slot])
        torch.mul(unit, step, out=self._moves[:, slot])
        self._count, self._last_step = self._count + 1, step

    def keep(self, is_kept: Tensor) -> None:
        """The other rows start anew."""
        for each in self._filled():
            each.masked_fill_(~is_kept[:, None, None], 0)

    def select(self, rows: Tensor) -> None:
        known = self._filled()
        self._changes, self._moves = self._changes[: len(rows)], self._moves[: len(rows)]
        for each, old in zip(self._filled(), known):
            each.copy_(old[rows])
