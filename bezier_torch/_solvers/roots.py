"""Batched root finding for residuals whose Jacobian is near minus the identity."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.tensors import choose
from .anderson import History, Systems

Residual = Callable[..., Tensor]


def find_root(
    residual: Residual,
    start: Tensor,
    *rows: Tensor,
    tolerance: float,
    iterations: int = 100,
    systems: Systems | None = None,
    shrinks: bool = True,
) -> tuple[Tensor, Tensor]:
    """Solves residual(x, *rows) = 0 by the iteration x += residual, under Anderson's acceleration.

    Args:
        residual: The function whose root is wanted.
        start: The first x. Each of its rows is a system of equations, unless `systems` joins them.
        rows: Further arguments, with a row for each of those.
        tolerance: The largest residual that counts as zero.
        iterations: The most evaluations of the residual.
        systems: Which rows belong together.
        shrinks: Whether finished rows may be dropped from x and from `rows`.

    Returns:
        The best x that was seen, and each system's largest residual there.
    """
    if systems is None and start.numel() == 0:
        return start, start.new_zeros(len(start))
    joined = systems or Systems()

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            value = residual(x.reshape(len(x), *start.shape[1:]), *rows).reshape(x.shape)
        return value, joined.largest(value.abs().amax(1).nan_to_num(torch.inf, torch.inf))

    x = start.detach().unsqueeze(-1).flatten(1)
    (value, size), history = evaluate(x), History(x, joined)
    roots, errors, active = x.clone(), size.clone(), torch.arange(len(size), device=x.device)
    best_x, best, trust, idle = x, size, torch.ones_like(size), torch.zeros_like(size)
    patience = iterations if joined.is_monotone else 25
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
        if joined.is_monotone:
            history.keep(joined.spread(trial_size < 1.5 * size))
        if joined.is_monotone or is_kept.all():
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
