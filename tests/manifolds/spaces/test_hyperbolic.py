"""Hyperbolic space against the textbook's formulas in 60 digits, and against geoopt's Poincaré ball."""

import geoopt
import mpmath
import numpy as np
import pytest
import torch
from zoo import Case, array, close

import bezier_torch as bt

space = bt.Hyperbolic()
mpmath.mp.dps = 60


def exact(x):
    """The point whose coordinates in space are exactly those given."""
    own = [mpmath.mpf(float(each)) for each in x[1:]]
    return np.array([mpmath.sqrt(1 + sum(each**2 for each in own)), *own])


def minkowski(u, v):
    return u[1:] @ v[1:] - u[0] * v[0]


def distance(x, y):
    return mpmath.acosh(max(-minkowski(x, y), 1))


def logarithm(x, y):
    return (y + minkowski(x, y) * x) * (distance(x, y) / mpmath.sinh(distance(x, y)))


def slerp(t, x, y):
    angle = distance(x, y)
    return (mpmath.sinh((1 - t) * angle) * x + mpmath.sinh(t * angle) * y) / mpmath.sinh(angle)


def cubic(t, points):
    while len(points) > 1:
        points = [slerp(t, p, q) for p, q in zip(points, points[1:])]
    return points[0]


def vector_error(x, u, expected):
    difference = np.array([mpmath.mpf(float(each)) for each in u]) - expected
    difference[0] = difference[1:] @ x[1:] / x[0]
    return float(mpmath.sqrt(minkowski(difference, difference)))


def pair(size, radius, apart, dtype):
    case = Case("", space, (size,))
    x = case.move(space.origin(size).as_subclass(torch.Tensor), radius)
    return x.to(dtype), case.move(x, apart).to(dtype)


def opposite(size, first, second):
    """Points at these distances from the origin, on nearly opposite sides of it."""
    direction = torch.nn.functional.normalize(torch.randn(size - 1), dim=0)
    sides = (np.sinh(first) * direction, -np.sinh(second) * (direction + 0.01 * torch.randn(size - 1)))
    return [space.projx(torch.nn.functional.pad(side, (1, 0))) for side in sides]


@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.parametrize("radius", [0.0, 1.0, 3.0])
def test_close_points_in_float32(backend, size, radius):
    x, y = pair(size, radius, 1e-4, torch.float32)
    p, q, rounding = exact(x), exact(y), 4e-7 * float(x[0])
    close(space.dist(x, y) / float(distance(p, q)), 1, rounding)
    assert vector_error(p, space.logmap(x, y), logarithm(p, q)) < 1e-4 * rounding
    assert distance(exact(space.expmap(x, space.logmap(x, y))), q) < rounding
    assert distance(exact(bt.de_casteljau(space, torch.stack([x, y]), 0.3)), slerp(0.3, p, q)) < rounding
    assert space.dist(x, x) == 0


@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.parametrize("radii", [(0.0, 15.0), (7.5, 7.5), (15.0, 0.0)])
def test_far_points_in_float64(backend, size, radii):
    x, y = opposite(size, *radii)
    p, q = exact(x), exact(y)
    close(space.dist(x, y), float(distance(p, q)), 1e-13)
    # At a radius of 15 the coordinates are 1.6e6, so their last digit is worth 2e-10.
    u = space.logmap(x, y)
    assert vector_error(p, u, logarithm(p, q)) < 2e-8
    close(space.norm(x, space.proju(x, u)), float(distance(p, q)), 2e-8)
    assert vector_error(q, space.transp(x, y, u), -logarithm(q, p)) < 2e-8
    # Geodesics part as sinh 15, which magnifies the last digit of a direction.
    assert distance(exact(space.expmap(x, u)), q) < 2e-9 * float(x[0])
    for t in (0.01, 0.5, 0.9):
        assert distance(exact(bt.de_casteljau(space, torch.stack([x, y]), t)), slerp(t, p, q)) < 1e-9


@pytest.mark.parametrize("size", [3, 6])
def test_a_cubic_with_long_legs_and_its_gradient(backend, size):
    points = torch.stack([*opposite(size, 7.5, 7.5), *opposite(size, 7.0, 8.0)]).requires_grad_()
    value = bt.de_casteljau(space, points, 0.4)
    assert distance(exact(value.detach()), cubic(0.4, [exact(x) for x in points.detach()])) < 1e-12

    (gradient,) = torch.autograd.grad(value[1], points)
    for place in range(4):
        moved = [exact(x) for x in points.detach()]
        moved[place][2] += mpmath.mpf("1e-20")
        moved[place][0] = mpmath.sqrt(1 + moved[place][1:] @ moved[place][1:])
        slope = (cubic(0.4, moved) - cubic(0.4, [exact(x) for x in points.detach()]))[1] * 1e20
        close(gradient[place, 2] / float(slope), 1, 1e-8)


def test_the_layout_is_that_of_geoopts_lorentz():
    lorentz, (x, y), u = geoopt.Lorentz().double(), pair(4, 1.0, 1.5, torch.float64), torch.randn(4)
    close(space.projx(u), lorentz.projx(u), 1e-12)
    close(space.proju(x, u), lorentz.proju(x, u), 1e-12)
    close(space.logmap(x, y), lorentz.logmap(x, y), 1e-7)
    close(space.transp(x, y, space.proju(x, u)), lorentz.transp(x, y, space.proju(x, u)), 1e-7)


@pytest.mark.lengthy
def test_the_mean_spline_is_that_on_the_poincare_ball():
    def in_ball(x):
        return x[..., 1:] / (1 + x[..., :1])

    case, t = Case("", space, (3,)), torch.linspace(0, 2, 12)
    subjects = case.move(case.walk(6, step=0.25).expand(7, 6, 3), 0.25)
    y = case.move(bt.BezierSpline(space, subjects, (3, 3))(t), 0.02)
    ours = bt.fit_hierarchical(space, t, y, (3, 3), domain=(0, 2)).mean(t)
    theirs = bt.fit_hierarchical(geoopt.PoincareBall().double(), t, in_ball(y), (3, 3), domain=(0, 2)).mean(t)
    np.testing.assert_allclose(array(theirs), array(in_ball(ours)), atol=1e-6)


def test_data_off_the_hyperboloid_are_refused():
    with pytest.raises(ValueError, match=r"y\[1\] has the time coordinate -1"):
        bt.fit(space, [0, 1], [[1.0, 0, 0], [-1.0, 0, 0]], 1)


def boosted(x, distance):
    """Moved by an isometry that takes the origin so far."""
    direction = torch.nn.functional.normalize(torch.linspace(1, 2, x.shape[-1] - 1), dim=0)
    along = (np.cosh(distance) - 1) * (x[..., 1:] @ direction) + np.sinh(distance) * x[..., 0]
    return space.projx(torch.cat([x[..., :1], x[..., 1:] + along[..., None] * direction], -1))


def test_accelerations_far_from_the_origin(backend):
    near, t = Case("", space, (3,)).spline((3, 3), step=0.4), torch.linspace(0, 2, 9)
    far = bt.BezierSpline(space, boosted(near.control_points, 10), (3, 3))
    close(space.norm(far(t), far.acceleration(t)), space.norm(near(t), near.acceleration(t)), 1e-6)


def test_principal_modes_far_from_the_origin():
    x = space.projx(0.3 * torch.randn(40, 4) * torch.tensor([1, 1, 0.6, 0.3]))
    close(bt.pga(space, boosted(x, 10)).variances, bt.pga(space, x).variances, 1e-7)


def test_a_head_starts_near_a_far_anchor():
    anchor = boosted(space.origin(3).detach(), 6)
    head = bt.nn.SplineHead(8, space, 3, (3, 3), anchor=anchor)
    assert space.dist(head(torch.randn(64, 8), torch.linspace(0, 2, 9)), anchor).max() < 0.3


def test_the_integral_metric_has_gradients_and_means():
    splines, x = bt.IntegralBezierfold(space, 3), space.projx(0.5 * torch.randn(4, 3) + 0.2 * torch.randn(5, 4, 3))
    gradient, v = torch.randn(4, 3), splines.proju(x[0], torch.randn(4, 3))
    close(splines.inner(x[0], splines.egrad2rgrad(x[0], gradient), v), (gradient * v).sum(), 1e-9)
    mean = bt.frechet_mean(splines, x).requires_grad_()
    close(splines.egrad2rgrad(mean, *torch.autograd.grad(splines.dist2(mean, x).sum(), mean)), 0, 1e-7)
