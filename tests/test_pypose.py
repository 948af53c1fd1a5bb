"""PyPose's tensors take gradients in small motions. Finite differences, or its `matrix()`, give the right ones."""

import copy

import pypose as pp
import pytest
import torch
from zoo import close

import bezier_torch as bt

KINDS = pytest.mark.parametrize(
    ("algebra", "size", "manifold"), [(pp.se3, 6, bt.Poses()), (pp.so3, 3, bt.UnitQuaternions())], ids=["SE3", "SO3"]
)
CALLS = {
    "spline": lambda manifold, x, t: bt.BezierSpline(manifold, x, (3, 3))(2 * t),
    "curve": lambda manifold, x, t: bt.de_casteljau(manifold, torch.stack([x[0], x[2]]), t),
    "product": lambda manifold, x, t: bt.de_casteljau(manifold, x[:3] * x[3:].Inv(), t),
    "targets": lambda manifold, x, t: bt.BezierSpline(manifold, manifold.origin(2, x.shape[1]), 1).dist2(t, x),
    "logmap": lambda manifold, x, t: manifold.logmap(x[:3], x[3:]),
    "fit": lambda manifold, x, t: bt.fit(manifold, t, x, 2).spline(t),
    "mean": lambda manifold, x, t: bt.frechet_mean(manifold, x),
}


@KINDS
@pytest.mark.parametrize("call", CALLS)
def test_gradients_pass_through_pyposes_operators(algebra, size, manifold, call):
    t = torch.linspace(0, 1, 6)
    x = (0.3 * torch.randn(6, size) + 0.5).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: CALLS[call](manifold, algebra(x).Exp(), t), x, fast_mode=True, rtol=1e-5)


def test_a_parameter_gets_pyposes_kind_of_gradient_step_after_step():
    poses, t, target = pp.Parameter(pp.randn_SE3(4, sigma=0.3)), torch.rand(9), pp.randn_SE3(9)
    spline, optimizer = bt.BezierSpline(bt.Poses(), poses, 3), torch.optim.SGD([poses], lr=0.01)
    for _ in range(3):
        by_matrices = bt.BezierSpline(bt.SE3(), poses.matrix(), 3).dist2(t, target.matrix()).sum()
        optimizer.zero_grad()
        spline.dist2(t, target).sum().backward()
        close(poses.grad, torch.autograd.grad(by_matrices, poses)[0], 1e-10)
        optimizer.step()


def test_a_plain_tensor_that_was_only_wrapped_keeps_its_gradient():
    x, t = pp.randn_SE3(4).tensor().clone().requires_grad_(), torch.rand(5)
    gradients = (torch.autograd.grad(bt.de_casteljau(bt.Poses(), own, t).sum(), x)[0] for own in (x, pp.SE3(1 * x)[:4]))
    close(*gradients, 0)


def test_what_cannot_be_passed_on_names_the_safe_route():
    x = torch.randn(2, 7, requires_grad=True)
    for mixed in (torch.cat([pp.se3(x[:, :6]).Exp(), pp.SE3(x)]), pp.sim3(x).Exp()):
        with pytest.raises(TypeError, match=r"matrix\(\).*SE3"):
            bt.de_casteljau(bt.Euclidean(), mixed, 0.5)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("needs_gradient", [False, True])
def test_a_lie_tensor_gives_what_its_numbers_give_without_a_warning(needs_gradient):
    manifold, t = bt.Poses(), torch.linspace(0, 1, 6)
    x = pp.randn_SE3(6, sigma=0.3).tensor().clone().requires_grad_(needs_gradient)
    head = bt.nn.SplineHead(2, manifold, 7, 3)
    for call in (
        lambda x: bt.fit(manifold, t, x, 2).spline(t),
        lambda x: manifold.geodesic(0.5, x[:3], x[3:]),
        lambda x: head(torch.ones(6, 2), t, start=(x,)),
    ):
        close(call(pp.SE3(1 * x)), call(x), 0)


def test_a_spline_gives_back_the_lie_tensor_that_it_was_given():
    poses = pp.randn_SE3(2, 4, sigma=0.3)
    spline = bt.BezierSpline(bt.Poses(), poses, 3)
    assert spline.control_points is poses
    close(spline[1].detach().control_points.matrix(), poses[1].matrix(), 0)
    close(copy.deepcopy(spline)(0.3), spline(0.3), 0)
    assert type(spline(0.3)) is torch.Tensor
