"""The sphere and rotations at their hard points."""

import math

import geoopt
import pytest
import torch
from scipy.spatial.transform import Rotation
from zoo import POSES, QUATERNIONS, ROTATIONS, SPHERE, angle, array, close, over, turn

import bezier_torch as bt


def about_z(*degrees):
    half = torch.tensor(degrees).deg2rad() / 2
    return torch.stack([half.cos(), 0 * half, 0 * half, half.sin()], -1)


def test_gradient_at_coincident_rotations(backend, dtype):
    angles = torch.zeros(4, dtype=dtype, requires_grad=True)
    generator = torch.tensor([[0, -1, 0], [1, 0, 0], [0, 0, 0]], dtype=dtype)
    result = angle(bt.de_casteljau(bt.SO3(), torch.matrix_exp(angles[:, None, None] * generator), 0.25))
    close(torch.autograd.grad(result, angles)[0], [0.421875, 0.421875, 0.140625, 0.015625], 1e-6)


def test_logarithm_of_a_half_turn(backend):
    log = bt.SO3().logmap(torch.eye(3), torch.tensor([[-0.28, 0.96, 0], [0.96, 0.28, 0], [0, 0, -1]]))
    vector = torch.stack([log[2, 1], log[0, 2], log[1, 0]])
    close(vector * vector[0].sign(), [1.884955592, 2.513274123, 0], 1e-9)


@pytest.mark.parametrize("size", [1e-9, 1.0, math.pi - 1e-7])
def test_logarithm_matches_scipy(backend, size):
    vectors = size * SPHERE.point(20)
    log = bt.SO3().logmap(torch.eye(3), torch.tensor(Rotation.from_rotvec(array(vectors)).as_matrix()))
    close(torch.stack([log[:, 2, 1], log[:, 0, 2], log[:, 1, 0]], 1), vectors, 1e-14)


def test_quaternion_signs(backend):
    points = about_z(160.0, 170, 190, 200)
    values = bt.de_casteljau(bt.UnitQuaternions(), points * points[:, :1].sign(), [0.25, 0.5])
    QUATERNIONS.same(values, about_z(169.0625, 180), 1e-12)


def test_orthogonal_quaternions(backend):
    middle = bt.de_casteljau(bt.UnitQuaternions(), torch.tensor([[1.0, 0, 0, 0], [0, 0, 0, 1]]), 0.5)
    close(middle.abs(), about_z(90.0)[0], 1e-15)


@pytest.mark.parametrize("end", [0.0, 90.0])
def test_half_precision_quaternions(backend, end):
    points = about_z(0.0, end).half().requires_grad_()
    middle = bt.de_casteljau(bt.UnitQuaternions(), points, 0.5)
    close(middle, about_z(end / 2)[0], 1e-3)
    assert torch.autograd.grad(middle.sum(), points)[0].isfinite().all()


def test_small_distances_in_float32():
    x, y = torch.tensor([[1, 0, 0], [1, 1e-4, 0]], dtype=torch.float32)
    close(bt.Sphere().dist(x, y), 1e-4, 1e-10)
    for case in (SPHERE, QUATERNIONS, ROTATIONS, POSES):
        points = case.point(50).float()
        close(case.manifold.dist(points, points), 0, 0)


@pytest.mark.parametrize(("case", "expected"), [(SPHERE, 1), (ROTATIONS, 0.25), (QUATERNIONS, 0.25)])
def test_sectional_curvature(case, expected):
    manifold, x = case.manifold, case.point(9)
    u, v = case.tangent(x), case.tangent(x)
    close(manifold.inner(x, manifold.curvature(x, u, v, v), u), expected * (1 - manifold.inner(x, u, v) ** 2), 1e-13)


def test_rounded_rotations_are_projected_and_reflections_refused(backend):
    rounded = torch.tensor([[[0.866, -0.5, 0], [0.5, 0.866, 0], [0, 0, 1]]])
    close(bt.frechet_mean(bt.SO3(), rounded), turn(0.523611478)[0], 1e-9)
    with pytest.raises(ValueError, match=r"x\[1\].*reflection"):
        bt.frechet_mean(bt.SO3(), torch.cat([rounded, torch.diag(torch.tensor([1.0, 1, -1]))[None]]))


def test_random_rotations_are_uniform():
    angles = bt.SO3().dist(torch.eye(3), ROTATIONS.point(20000))
    close(angles.mean(), math.pi / 2 + 2 / math.pi, 0.02)  # four standard errors


def test_poses_turn_steadily_and_move_straight():
    end = torch.eye(4)
    end[:3, :3], end[:3, 3] = turn(1.0)[0], torch.tensor([2.0, 0, 1])
    middle = bt.de_casteljau(POSES.manifold, torch.stack([torch.eye(4), end]), 0.5)
    close(middle[:3], torch.cat([turn(0.5)[0], torch.tensor([[1], [0], [0.5]])], 1), 1e-14)
    close(POSES.manifold.dist2(torch.eye(4), end), 2 * 1 + 5, 1e-13)
    with pytest.raises(ValueError, match="transposed"):
        bt.frechet_mean(POSES.manifold, end.T[None])


@over([SPHERE, ROTATIONS])
def test_ten_thousand_steps_do_not_drift(case):
    parameter = geoopt.ManifoldParameter(case.point(8).float(), manifold=case.manifold)
    optimizer = geoopt.optim.RiemannianAdam([parameter], lr=0.1)
    for gradient in torch.randn(10000, *parameter.shape).float():
        parameter.grad = gradient
        optimizer.step()
    close(case.manifold.projx(parameter.double()), parameter, 1e-6)


def test_geoopts_sphere_gets_our_kernels():
    points, t = SPHERE.walk(4), torch.rand(5)
    assert torch.equal(bt.de_casteljau(geoopt.Sphere(), points, t), bt.de_casteljau(bt.Sphere(), points, t))
