"""The product of any manifolds."""

import math
from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..._support.arguments import ArrayLike, as_real, check_count
from ..._support.tensors import broadcast_batches, flatten_last, split_shape
from ..adapters.adapter import checks_of, geometry_of
from ..core.checks import checked_weights
from ..core.geometry import Factor
from .composite import Composite
from .joined import JoinedGeometry


def _checked_factor(given: Any, place: int) -> tuple[geoopt.Manifold, tuple[int, ...]]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"Factor {place} must be a pair (manifold, shape), as in (bt.Sphere(), 3), not {given!r}.")
    manifold, sizes = given
    geometry_of(manifold)
    name = f"A size in the shape of factor {place}"
    shape = tuple(check_count(each, name) for each in (sizes if isinstance(sizes, Sequence) else [sizes]))
    checks_of(manifold).shape(torch.empty(shape, device="meta"), f"Factor {place}")
    return manifold, shape


class Product(Composite):
    """The product of several manifolds, whose points `(D,)` hold the factors' flattened points end to end.

    Each factor runs on its own kernels.

    Args:
        *factors: Pairs (manifold, shape). Axes of a shape before those of the manifold's points count copies.
        weights: Positive factors on the squared distances, one for each pair, or None for all 1.

    Raises:
        TypeError: If a factor is not a pair of a geoopt manifold with `logmap` and a shape of integers.
        ValueError: If there is no factor, a shape does not suit its manifold, or the weights are not one positive,
            finite number for each factor.

    >>> space = bt.Product((bt.SO3(), (3, 3)), (bt.Euclidean(), 2))
    >>> x = space.pack_point(torch.eye(3), torch.zeros(5, 2))
    >>> x.shape, space.unpack_tensor(x)[0].shape
    (torch.Size([5, 11]), torch.Size([5, 3, 3]))
    """

    ndim = 1

    def __init__(self, *factors: tuple[geoopt.Manifold, int | Sequence[int]], weights: ArrayLike | None = None) -> None:
        super().__init__()
        if not factors:
            raise ValueError("A Product needs a factor, as in Product((bt.Sphere(), 3), (bt.Euclidean(), 2)).")
        manifolds, self.shapes = zip(*(_checked_factor(each, place) for place, each in enumerate(factors)))
        self.manifolds = torch.nn.ModuleList(manifolds)
        self.n_elements = sum(map(math.prod, self.shapes))
        self.weights = None if weights is None else tuple(checked_weights(weights, len(factors), "factors").tolist())
        own = map(Factor, map(geometry_of, manifolds), self.weights or [1.0] * len(factors))
        self.geometry = JoinedGeometry(list(own), self.shapes)

    def _settings(self) -> dict[str, Any]:
        return {"factors": tuple(zip(self.manifolds, self.shapes)), "weights": self.weights}

    def _members(self) -> Sequence[geoopt.Manifold]:
        return list(self.manifolds)

    def _shape_fault(self, shape: Sequence[int]) -> str | None:
        return None if shape[0] == self.n_elements else f"({self.n_elements},)"

    def _explain(self, x: Tensor) -> str:
        pieces = self._pieces(x)
        place = max(range(len(pieces)), key=lambda i: float(pieces[i][0].defect(pieces[i][1]).max()))
        checks, copies = pieces[place]
        return f"has a factor {place} that {checks.explain(copies[checks.defect(copies).argmax()])}"

    def pack_point(self, *tensors: ArrayLike) -> Tensor:
        """Joins the factors' points, or their tangent vectors, into those of the product.

        Args:
            *tensors: One array `(..., *shape)` for each factor. Their batch dimensions broadcast.

        Returns:
            A tensor `(..., D)`.

        Raises:
            ValueError: If there are too few or too many arrays, a shape does not end in its factor's, or the batch
                dimensions do not broadcast.
            TypeError: If an array does not hold real numbers.
        """
        if len(tensors) != len(self.shapes):
            raise ValueError(
                f"pack_point needs one array for each of the {len(self.shapes)} factors, not {len(tensors)}."
            )
        flat = []
        for place, (given, shape) in enumerate(zip(tensors, self.shapes)):
            tensor = as_real(given, f"Factor {place}")
            if tensor.ndim < len(shape) or split_shape(tensor, len(shape))[1] != shape:
                raise ValueError(f"Factor {place} has the shape {tuple(tensor.shape)}, which must end in {shape}.")
            flat.append(flatten_last(tensor, len(shape)))
        batch = broadcast_batches("the factors", *[each.shape[:-1] for each in flat])
        return torch.cat([each.expand(*batch, each.shape[-1]) for each in flat], -1)

    def unpack_tensor(self, tensor: ArrayLike) -> tuple[Tensor, ...]:
        """Splits the product's points, or its tangent vectors, into those of the factors.

        Args:
            tensor: An array `(..., D)`.

        Returns:
            One view `(..., *shape)` for each factor.

        Raises:
            ValueError: If the last dimension does not have the size D.
            TypeError: If the array does not hold real numbers.
        """
        whole = as_real(tensor, "tensor")
        self.checks.shape(whole, "tensor")
        pieces = whole.split([math.prod(shape) for shape in self.shapes], -1)
        return tuple([piece.reshape(whole.shape[:-1] + shape) for piece, shape in zip(pieces, self.shapes)])
