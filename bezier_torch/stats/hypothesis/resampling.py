"""Computes p-values from random rearrangements of the samples."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.arguments import check_count
from ..._support.reporting import progress_bar, warn_of_no_effect

_BUDGET = 1 << 20  # One batch of rearrangements may hold this many numbers.


class Resampling:
    """Draws permutations or sign flips, and compares the statistics that they give with the observed ones."""

    def __init__(self, permutations: int, generator: torch.Generator | None, progress: bool | None) -> None:
        self._count = check_count(permutations, "permutations", 0)
        self._generator = generator
        self._progress = progress
        self._device = "cpu" if generator is None else generator.device
        if generator is not None and permutations == 0:
            warn_of_no_effect("generator", "there are no permutations")

    def permutations(self, count: int, size: int) -> Tensor:
        """Returns `count` random permutations of `size` indices, `(count, size)`."""
        return torch.stack([torch.randperm(size, generator=self._generator, device=self._device) for _ in range(count)])

    def permutations_within(self, count: int, blocks: Tensor) -> Tensor:
        """Returns `count` random permutations that keep each sample within its block. `blocks` labels the samples."""
        orders = self.permutations(count, len(blocks)).to(blocks.device)
        grouped = orders.gather(1, blocks[orders].argsort(dim=1, stable=True))
        return grouped[:, blocks.argsort(stable=True).argsort()]

    def signs(self, count: int, size: int) -> Tensor:
        """Returns random signs `(count, size)`, which are 1 or -1."""
        return 2 * torch.randint(2, (count, size), generator=self._generator, device=self._device) - 1

    def pvalues(self, observed: Tensor, rearranged: Callable[[int], Tensor], cost: int) -> Tensor:
        """Returns, for each statistic, the share of all arrangements whose value is at least the observed one.

        Args:
            observed: The statistics of the samples as they were given, which count as one arrangement.
            rearranged: A function that returns the statistics of as many random arrangements as it is asked for.
            cost: How many numbers one arrangement holds in memory, which sets the size of the batches.
        """
        exceeding = torch.zeros_like(observed)
        size = max(_BUDGET // max(cost, 1), 1)
        with progress_bar(self._count, "permutations", self._progress) as bar:
            for start in range(0, self._count, size):
                values = rearranged(min(size, self._count - start))
                exceeding += (~(values < observed * (1 - 1e-9))).sum(0)  # Ties count, whatever their rounding.
                bar.update(len(values))
        return (1 + exceeding) / (1 + self._count)
