"""Laws that hold on every manifold, in every dtype and on both back ends."""

import copy
import pickle

import geoopt
import pytest
import torch
from zoo import BASES, BEZIERFOLDS, FOREIGN, close, over

import bezier_torch as bt

EVERY = BASES + BEZIERFOLDS
WITH_EXACT_GEODESICS = EVERY[:-1]


def tolerance(case, dtype):
    """Rounding errors, or the accuracy of an iteration."""
    return 2e-5 if dtype == torch.float32 else 1e-8 if case in BEZIERFOLDS else 1e-11


def sample(case, dtype, vectors):
    x = case.point(5)
    return [each.to(dtype) for each in (x, *(case.tangent(x, 0.4) for _ in range(vectors)))]


@over(EVERY)
def test_log_undoes_exp(case, dtype, backend):
    (x, u), manifold = sample(case, dtype, 1), case.manifold
    y = manifold.expmap(x, u)
    assert y.dtype == dtype
    assert manifold.check_point_on_manifold(y)
    close(manifold.logmap(x, y), u, tolerance(case, dtype))
    close(manifold.dist(x, y), manifold.dist(y, x), tolerance(case, dtype))
    close(manifold.dist(x, x), 0, tolerance(case, dtype))


@over(WITH_EXACT_GEODESICS)
def test_geodesics_have_constant_speed(case, dtype, backend):
    (x, u), manifold = sample(case, dtype, 1), case.manifold
    y = manifold.expmap(x, u)
    between = manifold.geodesic(0.25, x, y)
    distances = [manifold.dist(*pair) for pair in ((x, y), (x, between), (between, y))]
    close(torch.stack(distances, 1) - torch.tensor([0.4, 0.1, 0.3]), 0, tolerance(case, dtype))


@over(WITH_EXACT_GEODESICS)
def test_transport_is_an_isometry_that_keeps_the_direction(case, dtype, backend):
    (x, u, v, w), manifold = sample(case, dtype, 3), case.manifold
    y, error = manifold.expmap(x, u), tolerance(case, dtype)
    moved_u, moved_v, moved_w = manifold.transp(x, y, torch.stack([u, v, w]))
    close(manifold.inner(y, moved_v, moved_w), manifold.inner(x, v, w), error)
    close(manifold.proju(y, moved_v), moved_v, error)
    close(moved_u, -manifold.logmap(y, x), 2 * error)
    close(manifold.transp(y, x, moved_v), v, 2 * error)


@over(BASES)
def test_curvature_is_the_holonomy_of_a_small_loop(case, backend):
    (x, u, v, w), manifold, size = sample(case, torch.float64, 3), case.manifold, 1e-3

    def holonomy(size):
        corners, moved = [x, manifold.expmap(x, size * v), manifold.expmap(x, size * u), x], w
        for start, end in zip(corners, corners[1:]):
            moved = manifold.transp(start, end, moved)
        return (moved - w) * 2 / size**2

    close((holonomy(size) + holonomy(-size)) / 2, manifold.curvature(x, u, v, w), 1e-6)


@over(EVERY)
def test_gradient_agrees_with_the_metric(case, backend):
    (x, u), manifold = sample(case, torch.float64, 1), case.manifold
    weights = torch.randn_like(x)
    slope = ((manifold.retr(x, 1e-5 * u) - manifold.retr(x, -1e-5 * u)) * weights).flatten(1).sum(1) / 2e-5
    close(manifold.inner(x, manifold.egrad2rgrad(x, weights), u), slope, 1e-7)


@over(WITH_EXACT_GEODESICS)
@pytest.mark.parametrize("length", [0.0, 1.0])
def test_gradient_of_the_squared_distance_is_the_logarithm(case, backend, length):
    (x, u), manifold = sample(case, torch.float64, 1), case.manifold
    y = manifold.expmap(x, length * u)
    (gradient,) = torch.autograd.grad(manifold.dist(x.requires_grad_(), y).square().sum(), x)
    close(manifold.egrad2rgrad(x.detach(), gradient), -2 * length * u, 1e-7)


@over(EVERY)
@pytest.mark.parametrize(
    "make",
    [
        lambda parameters: geoopt.optim.RiemannianAdam(parameters, lr=0.03, betas=(0.6, 0.999), stabilize=10),
        lambda parameters: geoopt.optim.RiemannianSGD(parameters, lr=0.2, momentum=0.3),
    ],
    ids=["adam", "sgd"],
)
def test_optimizers_reach_a_target(case, make):
    x, u = sample(case, torch.float32, 1)
    target, parameter = case.manifold.expmap(x, u), geoopt.ManifoldParameter(x, manifold=case.manifold)
    optimizer = make([parameter])
    for _ in range(50):
        optimizer.zero_grad()
        case.manifold.dist2(parameter, target).sum().backward()
        optimizer.step()
    case.same(parameter.detach(), target, 0.02)
    assert case.manifold.check_point_on_manifold(parameter.detach())


@over(EVERY)
def test_manifolds_are_values(case):
    for twin in (copy.deepcopy(case.manifold), pickle.loads(pickle.dumps(case.manifold))):
        assert twin == case.manifold
        assert hash(twin) == hash(case.manifold)
    assert sum(other.manifold == case.manifold for other in EVERY) <= 2  # Spheres and shapes come in two sizes.
    assert repr(case.manifold).startswith(type(case.manifold).__name__ + "(")


@over(EVERY)
def test_batches_broadcast_and_may_be_empty(case):
    x = case.point()
    y = case.move(x.expand(2, 3, *case.shape), 0.2)
    close(case.manifold.logmap(x, y)[1, 2], case.manifold.logmap(x, y[1, 2]), 1e-9)
    assert case.manifold.dist(x, y, keepdim=True).shape == (2, 3, *[1] * len(case.shape))
    assert case.manifold.dist(x, y[:0]).shape == (0, 3)
    assert case.manifold.expmap(x, y[:0]).shape == y[:0].shape
    with pytest.raises(ValueError, match="shape"):
        case.manifold.dist(x, y[..., :1])


@over(BASES + FOREIGN)
def test_curves_end_at_their_end_points_and_reverse(case, backend):
    points, t = case.walk(2, 4), torch.rand(5)
    case.same(bt.de_casteljau(case.manifold, points, [0, 1]), points[:, [0, 3]], 1e-9)
    case.same(bt.de_casteljau(case.manifold, points.flip(1), 1 - t), bt.de_casteljau(case.manifold, points, t), 1e-9)
    close(
        bt.de_casteljau(case.manifold, points[:, :2], 0.5),
        bt.de_casteljau(case.manifold, points[:, :2], [0.5])[:, 0],
        0,
    )


@over(BASES + FOREIGN)
def test_empty_curves_run_backward(case, backend):
    points = case.walk(2, 6).requires_grad_()
    for curves, t in ((2, torch.zeros(0)), (0, torch.rand(5))):
        values = bt.BezierSpline(case.manifold, points[:curves], (3, 3))(t)
        assert values.shape == (curves, len(t), *case.shape)
        close(torch.autograd.grad(values.sum(), points)[0], 0, 0)
    with pytest.raises(ValueError, match="no samples"):
        bt.frechet_mean(case.manifold, points[0, :0])


@over(BASES)
def test_strides_do_not_matter(case, backend):
    points, t = case.walk(4), torch.rand(10)
    results = []
    for own, times in ((points, t[::2].clone()), (torch.stack([points, points], -1)[..., 0], t[::2])):
        before = own.clone()
        values = bt.de_casteljau(case.manifold, own.requires_grad_().expand(2, *own.shape), times.expand(2, 5))
        results.append((values, *torch.autograd.grad(values.sum(), own)))
        assert torch.equal(own, before)
    for first, second in zip(*results):
        close(first, second, 1e-12)


@over(BASES)
def test_results_follow_the_points(case, backend, dtype):
    default = torch.float32 if dtype == torch.float64 else torch.float64
    points, t = case.walk(6).to(dtype), torch.rand(4, dtype=default)
    torch.set_default_dtype(default)
    spline = bt.BezierSpline(case.manifold, points, (3, 3), knots=[0.0, 0.5, 2.0])
    for result in (spline(t), spline(1), spline.velocity(t), spline.acceleration(0.3), spline.length()):
        assert result.dtype == dtype
    on_meta = spline.to("meta")(t.to("meta"))
    assert (on_meta.device.type, on_meta.shape, on_meta.dtype) == ("meta", (4, *case.shape), dtype)


@over(BASES)
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(case, backend, half, device):
    points, t = case.walk(4).to(half).requires_grad_(), torch.rand(5)
    expected = bt.de_casteljau(case.manifold, points.float(), t)
    values = bt.de_casteljau(case.manifold, points, t)
    assert torch.equal(values, expected.to(half))
    assert torch.autograd.grad(values.sum(), points)[0].isfinite().all()
    with torch.autocast(device, half):
        assert torch.equal(bt.de_casteljau(case.manifold, points.float(), t), expected)


class Tagged(bt.SE3):
    def __init__(self, tag):
        super().__init__(rotation_weight=3.0)
        self.tag = tag


def test_a_users_subclass_keeps_its_attributes():
    twin = copy.deepcopy(Tagged("left"))
    assert (twin.tag, twin.rotation_weight) == ("left", 3.0)


@over(BASES)
def test_one_step_carries_many_vectors(case):
    x = case.point()
    y, carried = case.manifold.expmap_transp(x, case.tangent(x), case.tangent(x.expand(2, *case.shape)))
    assert (y.shape, carried.shape) == (case.shape, (2, *case.shape))
