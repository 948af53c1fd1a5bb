import copy

import geoopt
import pytest
import torch
from scipy.spatial.transform import Rotation
from zoo import MIXED, ROTATIONS, SEVENS, array, close

import bezier_torch as bt


def as_matrices(poses):
    flat = array(poses).reshape(-1, 7)
    matrices = torch.eye(4).repeat(len(flat), 1, 1)
    matrices[:, :3, :3], matrices[:, :3, 3] = (
        torch.tensor(Rotation.from_quat(flat[:, 3:]).as_matrix()),
        torch.tensor(flat[:, :3]),
    )
    return matrices.reshape(*poses.shape[:-1], 4, 4)


def operators_of(call):
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        call()
    return [event.name.split("::")[1] for event in profile.events() if event.name.startswith("bezier_torch::")]


def test_poses_are_isometric_to_their_matrices(backend):
    spline, t, se3 = SEVENS.spline((3, 3), 2, step=0.5), 2 * torch.rand(30), bt.SE3(rotation_weight=2.0)
    other, y = bt.BezierSpline(se3, as_matrices(spline.control_points), (3, 3)), SEVENS.move(spline(t), 0.1)
    close(as_matrices(spline(t)), other(t), 1e-13)
    close(spline.dist2(t, y), other.dist2(t, as_matrices(y)), 1e-13)
    y[:, ::2, 3:] *= -1
    close(bt.fit(SEVENS.manifold, t, y, 3).sse, bt.fit(se3, t, as_matrices(y), 3).sse, 1e-11)


def test_a_product_is_its_factors(backend):
    product, t = MIXED.manifold, torch.rand(7)
    points, y = MIXED.walk(4), MIXED.point(7)
    curve = product.unpack_tensor(bt.de_casteljau(product, points, t))
    squares = 0
    for place, (factor, own, end) in enumerate(zip(product.manifolds, *map(product.unpack_tensor, (points, y)))):
        copies = own.reshape(4, -1, *own.shape[-factor.ndim :]).transpose(0, 1)
        close(curve[place], bt.de_casteljau(factor, copies, t).transpose(0, 1).reshape(end.shape), 1e-13)
        squares += product.weights[place] * factor.dist2(curve[place], end).reshape(7, -1).sum(1)
    close(bt.BezierSpline(product, points, 3).dist2(t, y), squares, 1e-12)
    assert torch.equal(product.pack_point(*product.unpack_tensor(y)), y)


@pytest.mark.parametrize("kind", [bt.Product, geoopt.ProductManifold])
def test_factors_run_on_their_kernels_beside_foreign_ones(kind):
    ball = geoopt.PoincareBall().double()
    product, t = kind((bt.SO3(), (3, 3)), (geoopt.Sphere(), 3), (ball, 2), (geoopt.Euclidean(), 2)), torch.rand(40)
    parts = ROTATIONS.walk(4), bt.Sphere().projx(1 + torch.rand(4, 3)), 0.3 * torch.rand(4, 2), torch.rand(4, 2)
    spline = bt.BezierSpline(product, product.pack_point(*parts).as_subclass(torch.Tensor), 3)
    close(product.unpack_tensor(spline(t))[2], bt.de_casteljau(ball, parts[2], t), 1e-13)
    assert operators_of(lambda: spline(t)).count("spline") >= 2
    assert operators_of(lambda: spline.dist2(t, spline.control_points[0])).count("map") >= 2
    assert float(bt.fit(product, t, spline(t), 3, domain=(0, 1)).sse) < 1e-15


def test_geoopts_product_of_kernels_is_one_operator():
    product = geoopt.ProductManifold((bt.Euclidean(), 3), (bt.UnitQuaternions(), 4))
    points, t = SEVENS.walk(4), torch.rand(5)
    assert operators_of(lambda: bt.de_casteljau(product, points, t)) == ["spline"]
    close(bt.de_casteljau(product, points, t), bt.de_casteljau(bt.Poses(), points, t), 0)


def test_a_product_owns_its_factors_parameters():
    product = bt.Product((geoopt.PoincareBall(learnable=True), 2), (bt.Sphere(), 3))
    assert len(list(copy.deepcopy(product).parameters())) == 1


@pytest.mark.parametrize(
    ("manifold", "version"),
    [(bt.SPD(), 1), (bt.SPD("affine"), 2), (bt.Power(bt.SPD("affine"), 1), 2), (bt.Product((bt.SPD(), (2, 2))), 2)],
)
def test_files_that_the_first_release_would_misread_have_a_new_version(manifold, version, tmp_path):
    shape = {1: (4,), 2: (2, 2), 3: (1, 2, 2)}[manifold.ndim]
    bt.BezierSpline(manifold, torch.eye(2).reshape(1, *shape), 0).save(tmp_path / "spline.pt")
    assert torch.load(tmp_path / "spline.pt")["version"] == version
    assert bt.BezierSpline.load(tmp_path / "spline.pt").manifold == manifold


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: bt.Product(), ValueError, "needs a factor"),
        (lambda: bt.Product(bt.Sphere(), 3), TypeError, "Factor 0 must be a pair"),
        (lambda: bt.Product((bt.Sphere(), 3), (bt.SO3(), 9)), ValueError, "Factor 1 has the shape .9,."),
        (lambda: bt.Product((bt.UnitQuaternions(), 3)), ValueError, r"Factor 0 .* have the shape \(4,\)"),
        (lambda: bt.Product((bt.Sphere(), 0)), ValueError, "shape of factor 0"),
        (lambda: bt.Product((bt.Sphere(), 3), weights=[1, 2]), ValueError, "there are 1 factors"),
        (lambda: bt.Product((bt.Sphere(), 3)).pack_point(torch.ones(4)), ValueError, "Factor 0 .* must end in"),
        (lambda: MIXED.manifold.unpack_tensor(torch.ones(31)), ValueError, r"\(32,\)"),
        (
            lambda: bt.frechet_mean(MIXED.manifold, MIXED.point(2).index_fill(1, torch.tensor(9), 5)),
            ValueError,
            "factor 1",
        ),
        (
            lambda: bt.frechet_mean(bt.Poses(), torch.tensor([[0.0, 0, 0, 1, 3, 4, 0]])),
            ValueError,
            "position must come",
        ),
        (lambda: bt.SPD(metric="riemann"), ValueError, "'log_euclidean' or 'affine'"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
