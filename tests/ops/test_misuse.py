"""Called directly with nonsense, an operator raises or returns NaN. CI runs this file under sanitizers too."""

import random

import pytest
import torch

from bezier_torch.manifolds.kernels.map_operator import KIND_OF, KINDS
from bezier_torch.splines.layout import layout_of
from bezier_torch.splines.sparsity import sparsity_of

ops = torch.ops.bezier_torch
SIZES = [3, 3, 4, 9, 8, 12, 5, 4, 9, 4, 9]  # coordinates that suit each geometry


def some_space(rng, geometry):
    """Its description, the size of a point, and its scales and weights."""
    size = SIZES[geometry]
    if rng.random() < 0.6:
        return [1, 1, 0, 1, geometry, size], size, [], None
    return [1, 8, 0, 2, geometry, size, 1, 3, 1, 1, 2, 3, 9, 0, 3], 8 * (size + 3) + 16, [1.0, 2, 3, 4], torch.rand(18)


def spline_call(rng, geometry):
    space, size, scales, weights = some_space(rng, geometry)
    layout, free = rng.choice([([1, 0, 0, 0, 0, 2, 2, 4], 6), ([1, 1, 0, 1, 0, 2, 3], 4), ([2, 0, 0, 0, 1, 2, 5], 9)])
    points, t, knots = torch.randn(3, free, size), 2 * torch.rand(20), torch.tensor([0.0, 1.2, 2])
    call = [points, t, torch.randint(3, (20,)), knots.repeat(3, 1), torch.zeros(3, dtype=torch.int64), space, layout]
    if rng.random() < 0.5:
        call = [points, t.expand(3, 20), None, rng.choice([None, knots]), None, space, layout]
    like, in_time = torch.randn(*call[1].shape, size), rng.random() < 0.3
    return rng.choice(
        [
            (ops.spline, [*call, rng.randint(1, 7)]),
            (ops.spline_pullback, [like, *rng.choice([(None, None), (like, None), (None, like)]), *call, in_time]),
            (ops.spline_pushforward, [points, call[1], *call]),
            (ops.spline_dist2, [like, weights, *call, scales]),
            (ops.spline_dist2_pullback, [call[1], like, weights, *call, scales, in_time]),
        ]
    )


def map_call(rng, geometry):
    space, size, scales, weights = some_space(rng, geometry)
    name, count = rng.choice(KINDS)
    arguments = [*(torch.randn(count, 5, size) / 2), None, None][:3]
    call, like = (
        [*arguments, weights, space, scales, KIND_OF[name, count]],
        arguments[0][:, 0] if name in ("dist2", "inner") else arguments[0],
    )
    carried = like if name in ("advance", "retract") and count == 3 else None
    return rng.choice([(ops.map, call), (ops.map_pullback, [like, carried, *call, 7])])


def sasaki_call(rng, geometry):
    x, lengths = torch.randn(5, 2, SIZES[geometry]), torch.rand(5)
    call = [x, x.flip(0), lengths, geometry, 2]
    derivatives = [(ops.sasaki_pullback, [x, x, *call]), (ops.sasaki_pushforward, [x, x, lengths, *call])]
    scheme = torch.tensor([[1.0, 2], [-1, 2], [-1, 1]])
    shot = (ops.sasaki_shoot, [x / 2, x.flip(0) / 9, x / 9, scheme, geometry, 0.6, 0.1, 1e-9])
    return rng.choice([(ops.sasaki, call), *derivatives, shot])


def matrix_call(rng, _):
    size = rng.choice([1, 2, 3, 3, 6])
    if size in (2, 3) and rng.random() < 0.4:
        return ops.symmetric_function, [torch.randn(5, size, size), rng.random() < 0.5]
    return rng.choice([ops.nearest_quaternion, ops.symmetric_eigen][size != 3 :]), [torch.randn(5, size, size)]


def fit_call(rng, _):
    size, (degrees, continuity, count) = rng.choice([3, 5]), rng.choice([([3, 3], 1, 6), ([5, 5], 2, 9), ([0], 0, 1)])
    windows = sparsity_of(layout_of(degrees, False, continuity)).table
    layout, columns, segments = [windows, 1, continuity, False], (degrees[0] + 1) * (size - 1), len(degrees)
    state = [torch.randn(2, 2, 1, count, size), torch.rand(2, 2, 1, segments, columns * (columns + 3) // 2)]
    chosen = [torch.arange(2), torch.rand(2, 1) < 0.5]
    starts = torch.tensor([0, 8, 15, 22, 30])[:: 2 // segments].contiguous()
    data = [segments * torch.rand(30), torch.ones(30), torch.randn(30, 1, size), starts]
    data += [torch.ones(2, segments), torch.rand(2, segments, 4), torch.rand(2, 5)]
    step = [*state, torch.zeros(2, 1, 4), *chosen, torch.rand(2, 1), *layout, True, rng.choice([0, 1]), 0]
    linearize = [*state, torch.zeros(2, 1, 4), *chosen, *data, *layout, rng.choice([0.5, 1e9])]
    return rng.choice([(ops.normal_equations, linearize), (ops.damped_step, step)])


def spoil(rng, value):
    if isinstance(value, list) and len(value) > 4:
        return [rng.choice([-1, 0, 1, 2, 3, 9, 65, 2**62]) if rng.random() < 0.15 else each for each in value]
    if isinstance(value, list):
        return [rng.choice([-1, 0, 1, 3, 65]) for _ in range(rng.randrange(4))]
    if type(value) is int:
        return rng.choice([-1, 0, 1, 2, 5, 6, 65, -(2**62)])
    if not isinstance(value, torch.Tensor) or value.numel() == 0 or value.ndim == 0:
        return value
    axis, kind = rng.randrange(value.ndim), rng.randrange(6)
    if kind == 0:
        return value.narrow(axis, 0, rng.randrange(value.shape[axis]))
    if kind == 1:
        return rng.choice([torch.cat([value, value], axis), value[0], value[None]])
    if kind == 2:
        return value.to(rng.choice([torch.float16, torch.float32, torch.int32, torch.int64]))
    if kind == 3:
        return rng.choice([torch.stack([value, value], -1)[..., 0], value.narrow(axis, 0, 1).expand_as(value)])
    wild = [torch.nan, torch.inf, -torch.inf, 1e30, -1e30, 0] if value.is_floating_point() else [-1, 7, 2**30, -(2**30)]
    return torch.where(torch.rand(value.shape) < 0.3, torch.tensor(rng.choice(wild)).to(value.dtype), value)


@pytest.mark.parametrize("make", [spline_call, map_call, sasaki_call, matrix_call, fit_call])
def test_spoilt_arguments_raise_or_return(instruction_set, make):
    rng, refused = random.Random(0), 0
    for _ in range(400):
        operator, arguments = make(rng, rng.randrange(len(SIZES)))
        for place in rng.choices(range(len(arguments)), k=rng.randint(1, 2)):
            arguments[place] = spoil(rng, arguments[place])
        try:
            operator(*arguments)
        except (RuntimeError, ValueError, IndexError):
            refused += 1
    assert 40 < refused < 360  # Both the checks and the kernels were reached.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({0: torch.zeros(2, 5, 3)}, "whole segments"),
        ({0: torch.zeros(2, 4, 3, dtype=torch.int64)}, "float32 or float64"),
        ({2: torch.tensor([0, 2])}, r"index\[1\] is 2"),
        ({2: torch.tensor([0, -(2**63)])}, r"index\[1\]"),
        ({3: torch.zeros(5, dtype=torch.float64)}, "knots has the wrong shape"),
        ({5: [1, 1, 0, 1, 2, 3]}, "cannot have 3 coordinates"),
        ({5: [1, 2, 0, 1, 1, 3]}, "more coordinates"),
        ({6: [0, 0, 0, 0, 0, 1, 65]}, "0 to 64"),
    ],
)
def test_errors_name_the_argument(change, message):
    arguments = [torch.ones(2, 4, 3, device="cpu"), torch.ones(2, device="cpu"), torch.arange(2, device="cpu")]
    arguments += [None, None, [1, 1, 0, 1, 1, 3], [0, 0, 0, 0, 0, 1, 3], 1]
    with pytest.raises((RuntimeError, IndexError), match=message):
        ops.spline(*[change.get(place, value) for place, value in enumerate(arguments)])
