"""The fastest plain torch we know. A point is a list of coordinate arrays, so that Inductor vectorises over samples."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

Point = Sequence[Tensor]
Geodesic = Callable[[Any, Any, Tensor], Any]


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Specialised to one shape, and with no earlier specialisation to fall foul of."""
    torch._dynamo.config.recompile_limit = 256
    return torch.compile(function, dynamic=False, fullgraph=True, options=options or None)


def dot(p: Point, q: Point) -> Any:
    return sum(map(torch.mul, p, q))


def _weights(cos: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    edge = 1 - torch.finfo(cos.dtype).eps
    theta = cos.clamp(-edge, edge).acos()
    cosecant = theta.sin().reciprocal()
    return (theta * (1 - t)).sin() * cosecant, (theta * t).sin() * cosecant


def great_circle(p: Point, q: Point, t: Tensor) -> Point:
    on_p, on_q = _weights(dot(p, q), t)
    return [on_p * x + on_q * y for x, y in zip(p, q)]


def shorter_turn(p: Point, q: Point, t: Tensor) -> Point:
    cos = dot(p, q)
    on_p, on_q = _weights(cos.abs(), t)
    on_q = torch.where(cos < 0, -on_q, on_q)
    return [on_p * x + on_q * y for x, y in zip(p, q)]


def aligned_arc(p: Tensor, q: Tensor, t: Tensor) -> Tensor:
    """In Kendall's space, by a batched SVD."""
    left, _, right = torch.linalg.svd(q.mT @ p)
    flip = torch.linalg.det(left @ right).detach()[..., None, None]
    q = q @ (torch.cat([left[..., :-1], left[..., -1:] * flip], -1) @ right)
    on_p, on_q = _weights((p * q).sum((-2, -1), keepdim=True), t[..., None, None])
    return on_p * p + on_q * q


def blend(geodesic: Geodesic, corners: Sequence[Any], t: Tensor) -> Any:
    return corners[0] if len(corners) == 1 else blend(geodesic, [geodesic(p, q, t) for p, q in pairwise(corners)], t)


def _corners(points: Tensor) -> list[Point]:
    return [corner.unbind(-1) for corner in points.unsqueeze(-3).unbind(-2)]


def sphere(points: Tensor, t: Tensor) -> Point:
    return blend(great_circle, _corners(points), t)


def quaternions(points: Tensor, t: Tensor) -> Point:
    return blend(shorter_turn, _corners(points), t)


def to_quaternion(m: Point) -> Point:
    """From the largest column of 4 q qᵀ."""
    xx, xy, xz, yx, yy, yz, zx, zy, zz = m
    columns = [
        (1 + xx + yy + zz, zy - yz, xz - zx, yx - xy),
        (zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx),
        (xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy),
        (yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz),
    ]
    best, size = columns[0], columns[0][0]
    for i, column in enumerate(columns[1:], 1):
        best = tuple(torch.where(column[i] > size, new, old) for new, old in zip(column, best))
        size = torch.maximum(size, column[i])
    return [each * (4 * size).rsqrt() for each in best]


def matrices(points: Tensor, t: Tensor) -> Point:
    w, x, y, z = quaternions(torch.stack(to_quaternion(points.flatten(-2).unbind(-1)), -1), t)
    return [
        *(1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
        *(2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
        *(2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
    ]


def shapes(points: Tensor, t: Tensor) -> Tensor:
    return blend(aligned_arc, points.unsqueeze(1).unbind(2), t)


def loss(points: Tensor, t: Tensor, y: Point, bending: float) -> Tensor:
    """Of three C¹ cubics on the sphere, with as many times in each. Accelerations are differences."""
    free, doubled = [point.unbind(-1) for point in points.unbind(1)], points.new_full((), 2.0)
    polygon = [*free[:4], great_circle(free[2], free[3], doubled), *free[4:6]]
    polygon += [great_circle(free[4], free[5], doubled), *free[6:]]
    corners = [[torch.stack(axis, 1).unsqueeze(2) for axis in zip(*polygon[i::3][:3])] for i in range(4)]
    within = t.unflatten(1, (3, -1)) - torch.arange(3, device=t.device).unsqueeze(1)
    x = blend(great_circle, corners, within)
    misses = [own - target.view_as(own) for own, target in zip(x, y)]
    total = 4 * (dot(misses, misses) / 4 + 1e-20).sqrt().asin().square().mean()
    if not bending:
        return total
    behind, ahead = (blend(great_circle, corners, within + step) for step in (-0.02, 0.02))
    second = [(before - 2 * own + after) * 2500 for before, own, after in zip(behind, x, ahead)]
    return total + bending * (dot(second, second) - dot(second, x).square()).mean()


def gathered(points: Tensor, firsts: Tensor, t: Tensor) -> Point:
    """Cubics on the sphere whose control points start at the rows `firsts`."""
    return blend(great_circle, [[points[firsts + i, axis] for axis in range(3)] for i in range(4)], t)


def ragged(points: Tensor, t: Tensor, index: Tensor) -> Point:
    return gathered(points.flatten(0, 1), 4 * index, t)


def spline(points: Tensor, t: Tensor) -> Point:
    """From all the control points of cubic segments, the dependent ones included."""
    segment = t.floor().clamp(0, len(points) // 3 - 1)
    return gathered(points, 3 * segment.long(), t - segment)


def stacked_sphere(points: Tensor, t: Tensor) -> Tensor:
    """The form with the fewest operators, which is the fastest eager one on small inputs."""
    points = points.unsqueeze(-2)
    while points.shape[-3] > 1:
        p, q = points[..., :-1, :, :], points[..., 1:, :, :]
        on_p, on_q = _weights((p * q).sum(-1, keepdim=True), t[..., None, :, None])
        points = on_p * p + on_q * q
    return points.squeeze(-3)


def _carried(p: Point, move: Point, vectors: Sequence[Point]) -> list[Point]:
    theta = dot(move, move).clamp_min(1e-30).sqrt()
    sin, cos, unit = theta.sin(), theta.cos(), [each / theta for each in move]
    change = [(cos - 1) * e - sin * x for x, e in zip(p, unit)]
    carried = [[z + dot(vector, unit) * c for z, c in zip(vector, change)] for vector in vectors]
    return [[cos * x + sin * e for x, e in zip(p, unit)], *carried]


def sphere_euler(state: Sequence[Point], step: float) -> list[Point]:
    """One Sasaki step of (p, u, v, w). On the 3-sphere it serves rotations too."""
    p, u, v, w = state
    on_u, on_w = step * dot(w, v), step * dot(u, v)
    bent = [z - on_u * x + on_w * y for x, y, z in zip(u, w, v)]
    return _carried(p, [step * z for z in v], [[x + step * y for x, y in zip(u, w)], bent, w])


def planar_euler(state: Sequence[Point], step: float) -> list[Point]:
    """The same for planar shapes, as complex projective space. Each field is x and y, both (landmarks, rows)."""

    def product(a: Point, b: Point) -> tuple[Tensor, Tensor]:
        return dot(a, b).sum(0), (a[1] * b[0] - a[0] * b[1]).sum(0)

    def times(real: Tensor, imaginary: Tensor, a: Point) -> Point:
        return [real * a[0] - imaginary * a[1], real * a[1] + imaginary * a[0]]

    def added(*terms: Point) -> Point:
        return [sum(parts[1:], parts[0]) for parts in zip(*terms)]

    p, u, v, w = state
    (wv, twist_wv), (uv, twist_uv), (_, twist_uw) = product(v, w), product(v, u), product(u, w)
    force = added(times(wv, twist_wv, u), times(-uv, -twist_uv, w), times(0 * uv, 2 * twist_uw, v))
    speed = product(v, v)[0].clamp_min(1e-30).sqrt()
    sin, cos, unit = (step * speed).sin(), (step * speed).cos(), [each / speed for each in v]
    change = [(cos - 1) * e - sin * x for x, e in zip(p, unit)]
    vectors = (added(u, [step * each for each in w]), added(v, [-step * each for each in force]), w)
    carried = [added(vector, times(*product(vector, unit), change)) for vector in vectors]
    return [[cos * x + sin * e for x, e in zip(p, unit)], *carried]
