"""The functions that turn a squared residual into its share of the cost."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._support.smooth import root


class Loss:
    """A function of the squared length of a residual.

    Attributes:
        scale: The length beyond which the loss grows more slowly than the square. It is infinite for least squares.
    """

    scale: float

    @staticmethod
    def of_scale(scale: float | None) -> "Loss":
        """Returns Huber's loss with this scale, or least squares for None or infinity."""
        return SQUARED if scale is None or scale == math.inf else HuberLoss(scale)

    @property
    def is_robust(self) -> bool:
        return self.scale < math.inf

    def __call__(self, squared: Tensor) -> Tensor:
        raise NotImplementedError

    def weights(self, squared: Tensor) -> Tensor:
        """Returns the loss's slopes, which are the weights with which least squares has the same gradient."""
        raise NotImplementedError

    def clipping(self, squared: Tensor, alignment: Tensor | float) -> tuple[Tensor, Tensor]:
        """Returns the share of each residual that pulls at the curve, and the mean slope of that pull.

        A clipped residual pulls no harder as it grows longer. `alignment` is the share of the noise that lies along
        the residual, which for isotropic noise is one over the dimension.
        """
        kept = self.weights(squared)
        return kept, torch.where(kept < 1, kept * (1 - alignment), 1)


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """The squared length itself, which gives least squares."""

    scale: float = math.inf

    def __call__(self, squared: Tensor) -> Tensor:
        return squared

    def weights(self, squared: Tensor) -> Tensor:
        return torch.ones_like(squared)


@dataclass(frozen=True)
class HuberLoss(Loss):
    """Huber's loss of a length d, which is d² up to the scale s, and 2sd - s² beyond."""

    scale: float

    def __call__(self, squared: Tensor) -> Tensor:
        weights = self.weights(squared)
        return squared * weights * (2 - weights)

    def weights(self, squared: Tensor) -> Tensor:
        return self.scale / root(squared).clamp_min(self.scale)


SQUARED = SquaredLoss()
