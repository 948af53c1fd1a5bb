"""Velocities, accelerations and fused distances, against closed forms and differences of the points."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from zoo import BASES, FLAT, FOREIGN, POSES, PRODUCTS, ROTATIONS, SKELETON, SPHERE, close, over

import bezier_torch as bt

EVERY = BASES + PRODUCTS[-3:]


@over(EVERY)
def test_derivatives_are_differences_in_normal_coordinates(case, instruction_set):
    spline, manifold = case.spline((3, 4), 2, step=0.3, knots=[1.0, 1.5, 3.0]), case.manifold
    t, spacing = torch.tensor([0.8, 1.1, 1.3, 1.9, 2.6, 2.8, 3.1]), 2e-3
    x, velocity, acceleration = spline.derivatives(t)
    logs = [manifold.logmap(x, spline(t + step * spacing)) for step in (-2, -1, 1, 2)]
    close(x, spline(t), 1e-13)
    close(velocity, (logs[0] - logs[3] + 8 * (logs[2] - logs[1])) / (12 * spacing), 1e-7)
    close(acceleration, (16 * (logs[1] + logs[2]) - logs[0] - logs[3]) / (12 * spacing**2), 1e-6)
    close(torch.stack(spline.derivatives(t, 1)), torch.stack([x, spline.velocity(t)]), 1e-12)
    close(spline.acceleration(t), acceleration, 1e-12)


@over(EVERY)
def test_at_coincident_points_the_gradients_are_those_of_flat_space(case, dtype):
    x = case.point()
    u, points = case.tangent(x), x.expand(4, *case.shape).to(dtype).clone().requires_grad_()
    _, velocity, acceleration = bt.BezierSpline(case.manifold, points, 3).derivatives(0.25)
    error = 1e-13 if dtype == torch.float64 else 2e-5
    for vector, weights in ((velocity, [-27, 9, 15, 3]), (acceleration, [72, -120, 24, 24])):
        close(vector, 0, error)
        (gradient,) = torch.autograd.grad(vector, points, u.to(dtype), retain_graph=True)
        close((gradient * u).flatten(1).sum(1) / u.square().sum(), torch.tensor(weights) / 16, 10 * error)


@pytest.mark.parametrize("is_even", [False, True])
def test_a_knot_belongs_to_the_segment_that_starts_there(backend, dtype, is_even):
    t = 0.1 + torch.linspace(0, 0.7, 200)
    options = {"domain": (0.1, 0.8)} if is_even else {"knots": 0.1 + 0.7 * torch.linspace(0, 1, 20) ** 1.2}
    spline = bt.fit(bt.Euclidean(), t, (40 * t[:, None]).sin(), (2,) * 19, **options).spline.to(dtype)
    starts, middles = spline.knots[:-1], (spline.knots[:-1] + spline.knots[1:]) / 2
    close(
        spline.acceleration(starts) / 1600,
        spline.acceleration(middles) / 1600,
        1e-12 if dtype == torch.float64 else 1e-5,
    )


@pytest.mark.parametrize("order", [0, 3, 1.0])
def test_other_orders_are_refused(order):
    with pytest.raises((ValueError, TypeError), match="order must be"):
        SPHERE.spline(3).derivatives(0.5, order)


@over(EVERY + FOREIGN[:1])
@pytest.mark.parametrize("kind", ["own", "shared", "one target", "more targets", "ragged"])
def test_fused_distances_are_those_of_the_points(case, kind):
    spline, t, index = case.spline((3, 3), 3, knots=[0.0, 0.6, 2.0]), 2 * torch.rand(3, 11), None
    if kind == "ragged":
        t, index = t[0], torch.randint(3, (11,))
    t = t[0] if kind == "shared" else t
    y = case.move(spline(t, index=index), 0.3)
    y = {"one target": y[0, 0], "more targets": torch.stack([y, y.flip(1)])}.get(kind, y)
    leaves = [each.requires_grad_() for each in (spline.control_points, t, y)]
    fused, composed = spline.dist2(t, y, index=index), case.manifold.dist2(spline(t, index=index), y)
    close(fused, composed, 1e-11)
    for pair in zip(*(torch.autograd.grad(value.sin().sum(), leaves) for value in (fused, composed))):
        close(*pair, 1e-9)


def test_distances_take_arrays_and_name_a_wrong_shape():
    spline = FLAT.spline(2, 4).to(torch.float32)
    assert spline.dist2([0.1, 0.2], [1.0, 2, 3]).shape == (4, 2)
    assert spline.dist2(0.5, torch.zeros(3, dtype=torch.float32)).dtype == torch.float32
    with pytest.raises(ValueError, match=r"y has the shape \(2,\)"):
        spline.dist2(0.5, torch.zeros(2))
    with pytest.raises(ValueError, match=r"spline\(t\) and y do not broadcast"):
        spline.dist2([0.1, 0.2], torch.zeros(5, 3))


class Operators(TorchDispatchMode):
    """Lists the operators that run, and the size of the largest tensor that one returns."""

    def __init__(self):
        super().__init__()
        self.names, self.largest = [], 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        self.names.append(function.overloadpacket.__name__)
        self.largest = max(self.largest, *(each.numel() for each in (result if isinstance(result, list) else [result])))
        return result


@over([SPHERE, ROTATIONS, POSES, SKELETON])
def test_fused_distances_never_make_the_points(case):
    spline, t = case.spline((3, 3), 2, knots=[0, 1, 3]), 3 * torch.rand(2, 500)
    y, points = spline(t), spline.control_points.requires_grad_()
    with Operators() as operators:
        torch.autograd.grad(spline.dist2(t, y), points, t)
    assert operators.largest == t.numel()
    # The copies are those of the times, knots and control points, which the caller may reuse.
    assert [name for name in operators.names if name not in ("detach", "clone")] == [
        "spline_dist2",
        "spline_dist2_pullback",
    ]


def test_a_few_times_on_many_curves():
    spline, t, index = (
        SPHERE.spline((3, 2), 3000, knots=(0.5 + torch.rand(3000, 3)).cumsum(1)),
        2 * torch.rand(5),
        [7, 2999, 7, 0, 80],
    )
    close(spline(t, index=index), torch.stack([spline[curve](time) for curve, time in zip(index, t)]), 1e-13)
    if t.is_cuda:
        assert spline(t[:2], index=[0, 3000]).isnan().all(1).tolist() == [False, True]
    else:
        with pytest.raises(IndexError, match=r"index\[1\] is 3000"):
            spline(t[:2], index=[0, 3000])


def test_distances_are_those_of_a_subclass():
    class Doubled(bt.Sphere):
        def dist2(self, x, y, *, keepdim=False):
            return 4 * super().dist2(x, y, keepdim=keepdim)

    ours, plain = (bt.BezierSpline(each, torch.eye(3), 2).dist2(0.5, [1.0, 0, 0]) for each in (Doubled(), bt.Sphere()))
    close(ours, 4 * plain, 1e-14)
