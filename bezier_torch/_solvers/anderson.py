"""Anderson's acceleration of the iteration x += residual(x), for many systems of equations at once."""

import torch
from torch import Tensor

from .._support.tensors import scaled

_MEMORY = 8  # steps
# Where plain steps are sure to make progress, mixing may stray from them only so far, and for so many rounds at a time.
_LARGEST_CORRECTION, _MIXED_ROUNDS = 0.5, 30


class Systems:
    """Says which rows form one system of equations. Here each row is one, and a subclass may join them."""

    is_monotone = False  # whether a plain step is progress even where the residual grows, as when it lowers a cost

    def sum(self, values: Tensor) -> Tensor:
        """Sums values over each system's rows."""
        return values

    def largest(self, values: Tensor) -> Tensor:
        """Returns the largest value among each system's rows."""
        return values

    def spread(self, values: Tensor) -> Tensor:
        """Repeats each system's value for each of its rows."""
        return values

    def narrow(self, is_open: Tensor) -> bool:
        """Learns which systems are still being solved, and returns whether the others' rows may be dropped."""
        return True


class History:
    """Keeps the last steps of rows like x, and how the residual changed with each.

    The next step includes the mix of those steps that would best cancel the residual, if that were linear.
    """

    def __init__(self, x: Tensor, systems: Systems) -> None:
        is_joined = type(systems) is not Systems
        self._changes = x.new_empty(len(x), _MEMORY if is_joined else min(_MEMORY, x.shape[1]), x.shape[1])
        self._moves, self._systems, self._count = torch.empty_like(self._changes), systems, 0

    def _filled(self) -> tuple[Tensor, Tensor]:
        return self._changes[:, : self._count], self._moves[:, : self._count]

    def step(self, value: Tensor, trust: Tensor | None = None) -> Tensor:
        """Returns the step for the residual `value`. Each row's plain step is the share `trust` of that."""
        systems, (changes, moves) = self._systems, self._filled()

        def trusted(rows: Tensor) -> Tensor:
            return rows if trust is None else scaled(trust, rows)

        if self._count == 0:
            return trusted(value)
        if systems.is_monotone and self._count // _MIXED_ROUNDS % 2 == 1:
            # Where mixing has not helped, the iterate drifts along a straight line. Momentum hurries it.
            is_drifting = self._last_step * value > 0
            return trusted(value) + torch.where(is_drifting, 0.9 * self._last_step, 0).clamp(
                -_LARGEST_CORRECTION, _LARGEST_CORRECTION
            )
        gram = systems.sum(changes @ changes.mT)
        gram.diagonal(0, 1, 2).add_(1e-10)
        mix = systems.spread(torch.linalg.solve_ex(gram, systems.sum(changes @ value.unsqueeze(2))).result.mT)
        correction = (mix @ moves + trusted(mix @ changes)).squeeze(1)
        return trusted(value) - (
            correction.nan_to_num(0).clamp(-_LARGEST_CORRECTION, _LARGEST_CORRECTION)
            if systems.is_monotone
            else correction
        )

    def add(self, step: Tensor, change: Tensor) -> None:
        """Records a step and the change of the residual that it caused, in the place of the oldest."""
        norm = self._systems.spread(self._systems.sum(torch.linalg.vector_norm(change, dim=1).square()).sqrt())
        unit, slot = torch.where(norm > 0, 1 / norm, 0).unsqueeze(1), self._count % self._changes.shape[1]
        torch.mul(unit, change, out=self._changes[:, slot])
        torch.mul(unit, step, out=self._moves[:, slot])
        self._count, self._last_step = self._count + 1, step

    def keep(self, is_kept: Tensor) -> None:
        """Forgets the past of the rows that are not in the mask."""
        for each in self._filled():
            each.masked_fill_(~is_kept[:, None, None], 0)

    def select(self, rows: Tensor) -> None:
        """Keeps only the listed rows."""
        known = self._filled()
        self._changes, self._moves = self._changes[: len(rows)], self._moves[: len(rows)]
        for each, old in zip(self._filled(), known):
            each.copy_(old[rows])
