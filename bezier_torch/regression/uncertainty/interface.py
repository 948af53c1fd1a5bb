"""What a fit's result asks of the model that knows its uncertainty."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._support.pickling import State
from ..data.axes import PerCurve

_KINDS: dict[str, type["Uncertainty"]] = {}


class Uncertainty(ABC):
    """The uncertainty of fitted splines. The curves form one flat batch, and segment i covers the times [i, i + 1]."""

    kind: ClassVar[str]  # A pickle knows the subclass by this name.

    def __init_subclass__(cls, kind: str, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind, _KINDS[kind] = kind, cls

    @property
    @abstractmethod
    def dof(self) -> PerCurve:
        """The effective number of parameters of each curve, in one tangent direction."""

    @abstractmethod
    def squared_radii(self, times: Tensor, index: Tensor, level: float, is_prediction: bool) -> Tensor:
        """Returns the squared radii of balls that hold the true curves, or new samples, with the given probability."""

    @abstractmethod
    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Returns random control points `(count, curves, K + 1, *P)` that vary as the true ones might."""

    @abstractmethod
    def to_state(self) -> State:
        """Returns the content as plain values, tensors and public objects."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: State) -> "Uncertainty":
        """Undoes `to_state`."""

    def packed(self) -> State:
        """Returns the state together with the name of the subclass, for a pickle."""
        return {"kind": self.kind, **self.to_state()}

    @staticmethod
    def unpacked(state: State) -> "Uncertainty":
        """Undoes `packed`."""
        fields = dict(state)
        return _KINDS[fields.pop("kind")].from_state(fields)
