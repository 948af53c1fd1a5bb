"""Batched root finding for residuals whose Jacobian is near minus the identity."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.tensors import choose, scaled

Residual = Callable[..., Tensor]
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


class _History:
    """The last steps, and how the residual changed with each. Anderson's method mixes them to cancel the residual."""

    def __init__(self, x: Tensor, systems: Systems) -> None:
        is_joined = type(systems) is not Systems
        self._changes = x.new_zeros(len(x), _MEMORY if is_joined else min(_MEMORY, x.shape[1]), x.shape[1])
        self._moves, self._systems, self._count = torch.zeros_like(self._changes), systems, 0

    def step(self, value: Tensor, trust: Tensor) -> Tensor:
        systems, changes = self._systems, self._changes
        plain = scaled(trust, value)
        if self._count == 0:
            return plain
        if systems.is_safe and self._count // _MIXED_ROUNDS % 2 == 1:
            # Where mixing has not helped, the iterate drifts along a straight line. Momentum hurries it.
            is_drifting = self._last_step * plain > 0
            return plain + torch.where(is_drifting, 0.9 * self._last_step, 0).clamp(-_LEASH, _LEASH)
        gram = systems.sum(changes @ changes.mT)
        gram.diagonal(0, 1, 2).add_(1e-10)
        mix = systems.spread(torch.linalg.solve_ex(gram, systems.sum(changes @ value.unsqueeze(2))).result.mT)
        correction = (mix @ (self._moves + scaled(trust, changes))).squeeze(1)
        return plain - (correction.nan_to_num(0).clamp(-_LEASH, _LEASH) if systems.is_safe else correction)

    def add(self, step: Tensor, change: Tensor) -> None:
        norm = self._systems.spread(self._systems.sum(change.square().sum(1)).sqrt())
        unit, slot = torch.where(norm > 0, 1 / norm, 0), self._count % self._changes.shape[1]
        self._changes[:, slot], self._moves[:, slot] = scaled(unit, change), scaled(unit, step)
        self._count, self._last_step = self._count + 1, step

    def keep(self, is_kept: Tensor) -> None:
        """The other rows start anew."""
        self._changes, self._moves = scaled(is_kept, self._changes), scaled(is_kept, self._moves)

    def select(self, rows: Tensor) -> None:
        self._changes, self._moves = self._changes[rows], self._moves[rows]


def find_root(
    residual: Residual,
    start: Tensor,
    *rows: Tensor,
    tolerance: float,
    iterations: int = 100,
    systems: Systems | None = None,
    shrinks: bool = True,
) -> tuple[Tensor, Tensor]:
    """Anderson's acceleration of x += residual(x, *rows), for each row of `start` on its own or for each of `systems`.

    Returns the best x, and each system's largest residual there. With `shrinks`, finished rows are dropped from x
    and from `rows`.
    """
    if systems is None and start.numel() == 0:
        return start, start.new_zeros(len(start))
    joined = systems or Systems()

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            value = residual(x.reshape(len(x), *start.shape[1:]), *rows).reshape(x.shape)
        return value, joined.largest(value.abs().amax(1).nan_to_num(torch.inf, torch.inf))

    x = start.detach().unsqueeze(-1).flatten(1)
    (value, size), history = evaluate(x), _History(x, joined)
    roots, errors, active = x.clone(), size.clone(), torch.arange(len(size), device=x.device)
    best_x, best, trust, idle = x, size, torch.ones_like(size), torch.zeros_like(size)
    patience = iterations if joined.is_safe else 25
    for _ in range(iterations):
        # Systems that have stopped improving near the tolerance have reached their residual's rounding noise.
        is_open = (best > tolerance) & (size < torch.inf) & (idle < torch.where(best < 1e3 * tolerance, 3, patience))
        if len(kept := is_open.nonzero().squeeze(1)) == 0:
            break
        if len(kept) < len(is_open) and joined.narrow(is_open) and shrinks:
            roots[active], errors[active] = best_x, best
            state = (x, value, size, active, best_x, best, trust, idle)
            x, value, size, active, best_x, best, trust, idle = (part[kept] for part in state)
            rows = tuple(part[kept] for part in rows)
            history.select(kept)

        step = history.step(value, joined.spread(trust))
        trial = x + step
        trial_value, trial_size = evaluate(trial)
        history.add(step, (trial_value - value).nan_to_num(0, 0, 0))
        is_kept = trial_size < 4 * size
        if joined.is_safe:
            history.keep(joined.spread(trial_size < 1.5 * size))
        if joined.is_safe or is_kept.all():
            x, value, size = trial, trial_value, trial_size
        else:
            is_row_kept = joined.spread(is_kept)
            x, value = choose(is_row_kept, trial, x), choose(is_row_kept, trial_value, value)
            size, trust = trial_size.where(is_kept, size), trust.where(is_kept, trust / 2)
            history.keep(is_row_kept)
        idle = torch.where(size < 0.9 * best, 0, idle + 1)
        best_x, best = choose(joined.spread(size < best), x, best_x), torch.minimum(size, best)
    if len(best) == len(errors):
        return best_x.reshape(start.shape), best
    roots[active], errors[active] = best_x, best
    return roots.reshape(start.shape), errors
