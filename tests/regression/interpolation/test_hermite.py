import numpy as np
import pytest
import torch
from scipy.interpolate import BPoly
from zoo import BASES, FOREIGN, QUATERNIONS, SPHERE, array, close, over

import bezier_torch as bt


@pytest.mark.parametrize("orders", [2, 3])
def test_on_a_line_it_is_scipys(orders):
    t, jet, between = torch.tensor([2.0, 0.0, 0.7, 3.0]), torch.randn(orders, 4, 2), 3 * torch.rand(20)
    expected = BPoly.from_derivatives(array(t.sort().values), array(jet[:, t.argsort()].transpose(0, 1)))
    close(bt.hermite(bt.Euclidean(), t, *jet)(between), expected(array(between)), 1e-12)


@over([*BASES, FOREIGN[0]])
@pytest.mark.parametrize("orders", [2, 3])
def test_it_has_the_given_motion_at_its_knots(case, orders):
    t, y = torch.tensor([[0.0, 0.8, 2.0], [1.0, 2.5, 3.1]]), case.walk(2, 3)
    vectors = [case.tangent(y, 0.5) for _ in range(orders - 1)]
    spline = bt.hermite(case.manifold, t, y, *vectors)
    assert (spline.degrees, spline.continuity) == ((2 * orders - 1,) * 2, orders - 1)
    for times in (t, t - 1e-12):
        x, *rates = spline.derivatives(times)
        case.same(x, y, 1e-9)
        for rate, given in zip(rates, vectors):
            close(case.manifold.transp(x, y, rate), given, 1e-5 if case in FOREIGN else 1e-8)


def test_it_is_differentiable():
    y, t = QUATERNIONS.walk(3), torch.tensor([0.0, 1.0, 3.0])

    def curve(y, *vectors):
        x = QUATERNIONS.manifold.projx(y)
        return bt.hermite(QUATERNIONS.manifold, t, x, *(QUATERNIONS.manifold.proju(x, each) for each in vectors))(
            t + 0.3
        )

    assert torch.autograd.gradcheck(curve, [each.requires_grad_() for each in (y, *0.2 * torch.randn(2, 3, 4))])


def test_dates_masks_and_broadcasting():
    t = np.array(["2020-01-01T00:00", "2020-01-01T00:01", "2020-01-01T00:02"], "datetime64[m]")
    y = np.ma.masked_invalid([[0.0], [np.nan], [5.0]])
    spline = bt.hermite(bt.Euclidean(), t, y, [[0.5], [np.nan], [0.25]], torch.zeros(1))
    close(spline.velocity(t[[0, 2]]), [[0.5], [0.25]], 1e-12)
    assert spline.degrees == (5,)


def test_bad_input():
    t, y = torch.arange(3.0), SPHERE.walk(3)
    v = SPHERE.tangent(y)
    for arguments, message in (
        ((v + y * torch.tensor([[0], [0], [0.2]]),), r"velocities\[2\] is not tangent"),
        ((v, y), r"accelerations\[0\] is not tangent"),
        ((v * torch.tensor([[1], [10], [1]]),), r"velocities\[1\] is too fast for its segment"),
        ((v * torch.nan,), r"velocities\[0\] holds NaN"),
        ((v[:2],), "y and velocities"),
        ((v[:, :2],), "velocities has the shape"),
    ):
        with pytest.raises(ValueError, match=message):
            bt.hermite(bt.Sphere(), t, y, *arguments)
    with pytest.raises(ValueError, match="twice"):
        bt.hermite(bt.Sphere(), t // 2, y, v)


def test_legs_that_wrap_or_overflow_are_refused():
    x, v, w = torch.eye(3)
    for velocity, acceleration in ((0 * v, 80 * w), (12 * v, 20 * v)):
        with pytest.raises(ValueError, match=r"accelerations\[0\] is too large"):
            bt.hermite(bt.Sphere(), [0.0, 1.0], x.expand(2, 3), velocity, acceleration)
    with pytest.raises(ValueError, match=r"velocities\[0\] is too large"):
        bt.hermite(bt.Hyperbolic(), [0.0, 1.0], x.expand(2, 3), 3000 * v)
