"""The operators `map` and `map_pullback`, which run one method of a geometry: their arguments, twins and rules."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._ops.direct import DirectCall
from ..._ops.operator import Arguments, Operator, batch_in_front, filled, pull_back
from ..._support.tensors import flatten_last
from ..core.geometry import Geometry, Jet
from .native import LARGEST_TAPED, NativeSpace, native_space
from .space_argument import point_ndim
from .twin_geometry import TwinGeometry


class MapKind(NamedTuple):
    """One of the functions that the operator can compute."""

    method: str  # the name of a method of `Geometry`
    arity: int  # the number of tensors that it is given


# The argument `kind` is a place in this list, which follows `Map` in csrc/calls.h.
KINDS = (
    MapKind("project", 1),
    MapKind("tangent", 2),
    MapKind("gradient", 2),
    MapKind("inner", 3),
    MapKind("dist2", 2),
    MapKind("log", 2),
    MapKind("advance", 2),
    MapKind("retract", 2),
    MapKind("advance", 3),
    MapKind("retract", 3),
    MapKind("transport", 3),
)
KIND_OF = {(kind.method, kind.arity): number for number, kind in enumerate(KINDS)}
INNER, DIST2 = KIND_OF["inner", 3], KIND_OF["dist2", 2]
SCALAR_METHODS = ("inner", "dist2")  # They return one number for each point.
JET_METHODS = ("advance", "retract")  # They return a tuple of a point and the vectors that were moved there.


class MapCall(NamedTuple):
    """The arguments of `map`. The tensors before `weights` all have one shape."""

    x: Tensor
    second: Tensor | None
    third: Tensor | None
    weights: Tensor | None
    space: list[int]
    scales: list[float]
    kind: int


class Wanted(NamedTuple):
    """Which results `map_pullback` returns. Its argument `wanted` has one bit for each, from the lowest on."""

    by_x: bool
    by_second: bool
    by_third: bool = False
    distances: bool = False  # the values of `dist2` itself, which its pullback finds on the way

    def pack(self) -> int:
        return self.by_x | self.by_second << 1 | self.by_third << 2 | self.distances << 3

    @staticmethod
    def unpack(mask: int) -> "Wanted":
        return Wanted(*[bool(mask >> place & 1) for place in range(len(Wanted._fields))])


_BY_BOTH_VECTORS = Wanted(by_x=False, by_second=True, by_third=True)


class Gradients(NamedTuple):
    """The results of `map_pullback`. Those that were not wanted are None."""

    by_x: Any
    by_second: Any
    by_third: Any
    distances: Any


def _unpack_pullback(arguments: Arguments) -> tuple[tuple[Tensor, Tensor | None], MapCall, Wanted]:
    """Splits the arguments of `map_pullback` into the cotangents of the map's results, the map's own, and the mask."""
    first_cotangent, second_cotangent, *call, wanted = arguments
    return (first_cotangent, second_cotangent), MapCall(*call), Wanted.unpack(wanted)


def _map_twin(*arguments: Any) -> Jet:
    call = MapCall(*arguments)
    method = KINDS[call.kind].method
    flat = [
        flatten_last(each, point_ndim(call.space)) for each in (call.x, call.second, call.third) if each is not None
    ]
    results = getattr(TwinGeometry(call.space, call.scales, call.weights), method)(*flat)
    if method in SCALAR_METHODS:
        return (results,)
    return tuple(each.reshape(call.x.shape) for each in (results if method in JET_METHODS else (results,)))


def _pullback_twin(*arguments: Any) -> Jet:
    cotangents, call, wanted = _unpack_pullback(arguments)
    needs = (wanted.by_x, wanted.by_second, wanted.by_third)
    gradients = pull_back(_map_twin, call, cotangents, needs)
    distances = _map_twin(*call) if wanted.distances else ()
    return *(gradient for gradient, need in zip(gradients, needs) if need), *distances


def _fake_map(*arguments: Any) -> list[Tensor]:
    call = MapCall(*arguments)
    x, kind = call.x, KINDS[call.kind]
    if kind.method in SCALAR_METHODS:
        return [x.new_empty(x.shape[: x.ndim - point_ndim(call.space)])]
    count = kind.arity - 1 if kind.method in JET_METHODS else 1
    return [x.new_empty(x.shape) for _ in range(count)]


def _fake_pullback(*arguments: Any) -> list[Tensor]:
    (cotangent, _), call, wanted = _unpack_pullback(arguments)
    shapes = Gradients(call.x.shape, call.x.shape, call.x.shape, distances=cotangent.shape)
    return [call.x.new_empty(shape) for shape, is_wanted in zip(shapes, wanted) if is_wanted]


def _batching_rule(name: str, *, cotangents: int) -> Callable[..., Any]:
    """Returns the rule for `vmap` of an operator that takes so many cotangents, and then a `MapCall`."""
    batched = cotangents + MapCall._fields.index("weights")

    def rule(info: Any, dims: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        tensors = [batch_in_front(each, dim, info.batch_size) for each, dim in zip(arguments[:batched], dims)]
        results = getattr(torch.ops.bezier_torch, name).default(*tensors, *arguments[batched:])
        return results, [0] * len(results)

    return rule


class _Map(Operator):
    def pull_back(self, arguments: Arguments, cotangents: Arguments, needs: Arguments) -> list[Any]:
        call, needed = MapCall(*arguments), MapCall(*needs)
        if len(cotangents) == 2:
            cotangents = filled(cotangents, (call.x, call.x))
        wanted = Wanted(bool(needed.x), bool(needed.second), bool(needed.third))
        if call.kind == INNER and call.second is call.third and wanted == _BY_BOTH_VECTORS:
            # The two gradients of a squared norm are equal, so one of twice the size saves a pass and a sum.
            wanted, cotangents = wanted._replace(by_third=False), (2 * cotangents[0],)
        gradients = map_gradients(call, wanted, *cotangents)
        return [gradients.by_x, gradients.by_second, gradients.by_third]


_map = _Map("map", _map_twin, _fake_map, _batching_rule("map", cotangents=0))
_pullback = Operator("map_pullback", _pullback_twin, _fake_pullback, _batching_rule("map_pullback", cotangents=2))


@torch.compiler.allow_in_graph
def _traced_map(*arguments: Any) -> Jet:
    return _map(*arguments)


def run_map(
    method: str, native: NativeSpace, x: Tensor, second: Tensor | None = None, third: Tensor | None = None
) -> Jet:
    """Computes a method of a geometry on tensors of one shape, and returns its results as a tuple."""
    arity = 1 if second is None else 2 if third is None else 3
    return _traced_map(x, second, third, native.weights, native.space, native.scales, KIND_OF[method, arity])


def map_gradients(call: MapCall, wanted: Wanted, first: Tensor, second: Tensor | None = None) -> Gradients:
    """Returns the gradients in a map's tensors, given the cotangents of its first and its second result."""
    results = iter(_pullback(first, second, *call, wanted.pack()))
    return Gradients(*[next(results) if is_wanted else None for is_wanted in wanted])


class _DirectMap(DirectCall):
    def gradients(self, tensors: Arguments, cotangent: Tensor, needs: Arguments) -> list[Any]:
        results = iter(_pullback.compute(cotangent, None, *tensors, *self.settings, _pack_needs(needs)))
        return [next(results) if need else None for need in needs]


@functools.cache
def _pack_needs(needs: tuple[bool, ...]) -> int:
    return Wanted(*needs, *[False] * (len(Wanted._fields) - len(needs))).pack()


@functools.lru_cache(maxsize=128)
def direct_map(space: Geometry, method: str, arity: int, shape: torch.Size, device: torch.device) -> DirectCall | None:
    """Returns a direct call of a method with so many tensors, for points of this shape, or None if there is none."""
    native = None if space.is_flat else native_space(space, torch.empty(shape, device=device))
    # A checkpoint that is recomputed on the general path would save the weights too, and so find one tensor too many.
    if native is None or native.weights is not None or native.largest > LARGEST_TAPED:
        return None
    unused = [None] * (MapCall._fields.index("space") - arity)
    return _DirectMap(_map, (*unused, native.space, native.scales, KIND_OF[method, arity]))
