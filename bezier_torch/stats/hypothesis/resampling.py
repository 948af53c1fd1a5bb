"""P-values from random rearrangements of the samples."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.arguments import check_count
from ..._support.reporting import progress_bar, warn_of_no_effect

_BUDGET = 1 << 20  # numbers in one batch of rearrangements


class Resampling:
    def __init__(self, permutations: int, generator: torch.Generator | None, progress: bool | None) -> None:
        self._count, self._generator, self._progress = check_count(permutations, "permutations", 0), generator, progress
        self._device = "cpu" if generator is None else generator.device
        if generator is not None and permutations == 0:
            warn_of_no_effect("generator", "there are no permutations")

    def orders(self, count: int, size: int) -> Tensor:
        return torch.stack([torch.randperm(size, generator=self._generator, device=self._device) for _ in range(count)])

    def orders_within(self, count: int, blocks: Tensor) -> Tensor:
        """Each sample changes places within its own block."""
        orders = self.orders(count, len(blocks)).to(blocks.device)
        grouped = orders.gather(1, blocks[orders].argsort(dim=1, stable=True))
        return grouped[:, blocks.argsort(stable=True).argsort()]

    def signs(self, count: int, size: int) -> Tensor:
        return 2 * torch.randint(2, (count, size), generator=self._generator, device=self._device) - 1

    def pvalues(self, observed: Tensor, rearranged: Callable[[int], Tensor], cost: int) -> Tensor:
        """`rearranged(count)` gives so many random values of the statistics, at `cost` numbers each."""
        exceeding, size = torch.zeros_like(observed), max(_BUDGET // max(cost, 1), 1)
        with progress_bar(self._count, "permutations", self._progress) as bar:
            for start in range(0, self._count, size):
                values = rearranged(min(size, self._count - start))
                exceeding += (~(values < observed * (1 - 1e-9))).sum(0)  # Ties count, whatever their rounding.
                bar.update(len(values))
        return (1 + exceeding) / (1 + self._count)
