"""The kernels' values, against computations that share no code with them."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation, Slerp
from zoo import KERNELS, PLANAR, QUATERNIONS, ROTATIONS, SPATIAL, SPHERE, Case, array, close, over

import bezier_torch as bt


def textbook_slerp(p, q, t):
    theta = 2 * np.arctan2(np.sqrt(((p - q) ** 2).sum()), np.sqrt(((p + q) ** 2).sum()))
    return p if theta == 0 else (np.sin((1 - t) * theta) * p + np.sin(t * theta) * q) / np.sin(theta)


def recursion(geodesic, points, t):
    while len(points) > 1:
        points = [geodesic(p, q, t) for p, q in zip(points, points[1:])]
    return points[0]


@pytest.mark.parametrize("step", [1e-8, 1e-4, 0.05, 0.3, 1.0, 1.5, 2.2, 3.0])
@pytest.mark.parametrize(("size", "degree"), [(3, 1), (3, 3), (3, 5), (4, 3), (11, 2)])
def test_sphere_matches_extended_precision(instruction_set, dtype, step, size, degree):
    points, t = Case("", bt.Sphere(), (size,)).walk(2, degree + 1, step=step).to(dtype), torch.rand(19).to(dtype)

    def exact(points):
        units = array(points).astype(np.longdouble)
        units /= np.sqrt((units**2).sum(-1, keepdims=True))
        return array([[recursion(textbook_slerp, list(own), time) for time in array(t)] for own in units])

    tolerance = 1e-12 if dtype == torch.float64 else 2e-6
    if step == 3.0 and degree == 5:  # Five levels near antipodes magnify even the last digit of the input beyond that.
        nudged = (torch.nextafter(points, torch.randn_like(points) * 1e9) for _ in range(5))
        tolerance = max(tolerance, *(np.abs(exact(each) - exact(points)).max() for each in nudged))
    close(bt.de_casteljau(bt.Sphere(), points, t), exact(points), tolerance)


@pytest.mark.parametrize("step", [1e-7, 0.4, 3.1])
def test_rotations_match_scipy(backend, step):
    def slerp(p, q, t):
        return Slerp([0, 1], Rotation.concatenate([p, q]))(t)

    matrices, t = ROTATIONS.walk(4, step=step), torch.rand(9)
    rotations = Rotation.from_matrix(array(matrices))
    expected = [recursion(slerp, list(rotations), time).as_matrix() for time in array(t)]
    close(bt.de_casteljau(bt.SO3(), matrices, t), expected, 1e-12)
    signed = torch.tensor(rotations.as_quat() * [[1], [-1], [-1], [1]])
    close(Rotation.from_quat(array(bt.de_casteljau(bt.UnitQuaternions(), signed, t))).as_matrix(), expected, 1e-12)


@over([PLANAR, SPATIAL])
@pytest.mark.parametrize("step", [0.01, 0.6])
def test_shapes_match_svd_alignment(backend, case, step):
    def geodesic(p, q, t):
        left, _, right = np.linalg.svd(q.T @ p)
        left[:, -1] *= np.linalg.det(left @ right)
        return textbook_slerp(p, q @ left @ right, t)

    points, t = case.walk(4, step=step), torch.rand(9)
    expected = [recursion(geodesic, list(array(points)), time) for time in array(t)]
    close(bt.de_casteljau(case.manifold, 3 * points + 1, t), expected, 1e-12)


@over([SPHERE, QUATERNIONS])
def test_the_highest_degree_keeps_a_geodesic(backend, case):
    x, t = case.point(), torch.rand(5)
    y = case.move(x, 2.0)
    points = case.manifold.geodesic(torch.linspace(0, 1, 65), x, y)
    close(bt.de_casteljau(case.manifold, points, t), case.manifold.geodesic(t, x, y), 1e-12)
    with pytest.raises(ValueError, match="degree 64"):
        bt.de_casteljau(case.manifold, torch.cat([points, points[:1]]), t)


def test_antipodes_take_the_documented_way(backend, instruction_set, dtype):
    poles = torch.tensor([[0, 0, 1], [0, 0, -1]], dtype=dtype, requires_grad=True)
    middle = bt.de_casteljau(bt.Sphere(), poles, 0.5)
    close(middle, [1, 0, 0], 1e-6)
    assert torch.autograd.grad(middle.sum(), poles)[0].isfinite().all()
    nearly = torch.tensor([[0, 0, 1], [math.sin(0.001), 0, -math.cos(0.001)]], dtype=dtype)
    close(bt.de_casteljau(bt.Sphere(), nearly, 0.5), [0.999999875, 0, 0.0005], 1e-9 if dtype == torch.float64 else 1e-6)


@over(KERNELS)
@pytest.mark.parametrize("count", [1, 40])
def test_nan_stays_in_its_own_row(instruction_set, case, count):
    points, t = case.walk(5, 4), torch.rand(5, count)
    clean = bt.de_casteljau(case.manifold, points, t)
    points[1, 2], t[3, 0], t[4, 0] = torch.nan, torch.nan, torch.inf
    values = bt.de_casteljau(case.manifold, points.requires_grad_(), t)
    is_bad = ~t.isfinite() | (torch.arange(5) == 1)[:, None]
    assert not values[is_bad].flatten(1).isfinite().all(1).any()
    close(values[~is_bad], clean[~is_bad], 1e-12)
    assert torch.autograd.grad(values.sum(), points)[0][[0, 2]].isfinite().all()


@over([SPHERE, ROTATIONS, SPATIAL])
@pytest.mark.parametrize("curves", [1, 7, 3000])
def test_results_do_not_depend_on_the_thread_count(case, curves):
    points = case.walk(curves, 6).float().requires_grad_()
    t, index, weights = 2 * torch.rand(30000), torch.randint(curves, (30000,)), torch.randn(30000, *case.shape).float()
    results, before = [], torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            values = bt.BezierSpline(case.manifold, points, (3, 3))(t, index=index)
            results.append((values, *torch.autograd.grad(values, points, weights)))
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *results))
