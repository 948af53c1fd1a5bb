"""Derivatives against finite differences, and `torch.func` against the reference."""

import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vjp, vmap
from torch.utils.checkpoint import checkpoint
from zoo import BASES, CURVED, FOREIGN, MATRICES, MESHES, POSES, ROTATIONS, SPATIAL, SPHERE, close, over

import bezier_torch as bt
from bezier_torch.manifolds.kernels.map_operator import KIND_OF


def state(case, rows):
    p = case.point(rows)
    return torch.stack([p, case.tangent(p, 0.5)], 1), torch.stack([case.tangent(p), case.tangent(p, 0.7)], 1)


def fast(case):
    """Gradients that are None take most of a check's time, and all geometries share the code for them."""
    return {"fast_mode": True, "check_undefined_grad": case in (SPHERE, POSES)}


@over(BASES)
def test_gradcheck_of_splines(case):
    points = torch.stack([case.walk(5, step=0.0), case.walk(5, step=0.5)])
    inputs = points.requires_grad_(), (2 * torch.rand(2, 5)).requires_grad_()

    def evaluate(points, t):
        return bt.BezierSpline(case.manifold, points, (3, 2))(t)

    assert gradcheck(evaluate, inputs, check_forward_ad=True, **fast(case))
    assert gradgradcheck(evaluate, inputs, check_fwd_over_rev=True, **fast(case))


@over([*CURVED, POSES, MESHES])
def test_gradcheck_of_sasaki_steps(case):
    inputs = [each.requires_grad_() for each in (*state(case, 2), torch.tensor([0.1, 0.2]))]

    def step(x, u, length):
        return bt.TangentBundle(case.manifold).euler_step(x, u, length, steps=2)

    assert gradcheck(step, inputs, check_forward_ad=True, **fast(case))
    assert gradgradcheck(step, inputs, **fast(case))


@over(BASES + FOREIGN)
def test_gradcheck_of_derivatives_and_distances(case):
    points, t = case.walk(6), 2 * torch.rand(3)
    inputs = [each.requires_grad_() for each in (points, t, case.move(points[:3], 0.2), torch.tensor([0, 0.9, 2]))]

    def evaluate(points, t, y, knots=(0, 0.9, 2)):
        spline = bt.BezierSpline(case.manifold, points, (3, 3), knots=knots)
        results = spline.derivatives(t, 1 if case in FOREIGN else 2)  # Their accelerations are differences.
        y = (y + y.mT) / 2 if case.name == "affine-spd" else y  # geoopt reads one triangle.
        return *results, spline.dist2(t, y)

    assert gradcheck(evaluate, inputs[:3], check_forward_ad=case in (SPHERE, ROTATIONS, MATRICES), **fast(case))
    assert gradcheck(evaluate, inputs, **fast(case))
    if case in (SPHERE, ROTATIONS, MATRICES):
        assert gradgradcheck(evaluate, inputs[:3], **fast(case))


@over([SPHERE, ROTATIONS, SPATIAL, MATRICES, POSES])
def test_second_derivatives_of_maps(case):
    def maps(x, y):
        u = case.manifold.logmap(x, y)
        return case.manifold.expmap(x, u / 2), case.manifold.dist2(x, y), case.manifold.inner(x, u)

    inputs = [each.clone().requires_grad_() for each in case.walk(2)]
    assert gradcheck(maps, inputs, check_forward_ad=True, **fast(case))
    assert gradgradcheck(maps, inputs, **fast(case))


TRANSFORMS = {
    "grad": lambda f, x: grad(lambda x: f(x).sin().sum())(x),
    "vmap": lambda f, x: vmap(f)(torch.stack([x, x.flip(0)])),
    "vmap of grad": lambda f, x: vmap(grad(lambda x: f(x).sin().sum()), in_dims=1)(torch.stack([x, x.flip(0)], 1)),
    "jvp": lambda f, x: jvp(f, (x,), (x.cos(),))[1],
    "vjp": lambda f, x: vjp(f, x)[1](f(x).cos())[0],
    "vjp of jvp": lambda f, x: vjp(lambda x: jvp(f, (x,), (x.cos(),))[1], x)[1](f(x).cos())[0],
    "jacrev": lambda f, x: jacrev(f)(x),
    "jacfwd": lambda f, x: jacfwd(f)(x),
    "hessian": lambda f, x: hessian(lambda x: f(x).sin().sum())(x),
    "forward over forward": lambda f, x: jvp(lambda x: jvp(f, (x,), (x.cos(),))[1], (x,), (x.sin(),))[1],
    "reverse over forward": lambda f, x: grad(lambda x: jvp(f, (x,), ((9 * x).cos(),))[1].square().sum())(x),
}


SUBJECTS = [(SPHERE, each) for each in ("points", "times", "ragged", "sasaki", "motion", "distance", "knots", "maps")]
SUBJECTS += [
    (ROTATIONS, "points"),
    (ROTATIONS, "sasaki"),
    (SPATIAL, "points"),
    (MATRICES, "points"),
    (POSES, "distance"),
    (POSES, "maps"),
]


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(("case", "subject"), SUBJECTS)
def test_transforms_match_the_reference(case, transform, subject):
    points, t, (x, u) = case.walk(2, 4), torch.rand(3), state(case, 2)
    function, argument = {
        "points": (lambda x: bt.de_casteljau(case.manifold, x, t), points),
        "times": (lambda t: bt.de_casteljau(case.manifold, points, t), t),
        "ragged": (lambda x: bt.de_casteljau(case.manifold, x, t, index=torch.tensor([1, 0, 1])), points),
        "motion": (lambda x: sum(bt.BezierSpline(case.manifold, x, (2, 2)).derivatives(2 * t)), points),
        "distance": (
            lambda x: bt.BezierSpline(case.manifold, x[0], (2, 2), knots=[0, 1, 3]).dist2(3 * t, x[1, 1:]),
            points,
        ),
        "knots": (lambda t: bt.BezierSpline(case.manifold, points, (2, 2), knots=(1 + t).cumsum(0))(2.7), t),
        "maps": (
            lambda x: case.manifold.logmap(x, points[:, :1]) * case.manifold.dist2(x, x.flip(1), keepdim=True),
            points,
        ),
        "sasaki": (lambda u: bt.TangentBundle(case.manifold).euler_step(x, u, 0.1)[0], u),
    }[subject]
    with bt.backend("reference"):
        expected = TRANSFORMS[transform](function, argument)
    assert expected.abs().max() > 1e-3
    close(TRANSFORMS[transform](function, argument), expected, 1e-10)


def test_dual_tensors_give_the_velocity():
    spline, t = SPHERE.spline(3), torch.rand(5)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(spline(forward_ad.make_dual(t, torch.ones(5)))).tangent
    close(tangent, (spline(t + 1e-6) - spline(t - 1e-6)) / 2e-6, 1e-8)


@over(BASES)
def test_inference_mode_and_checkpointing(case):
    points, t = case.walk(6).requires_grad_(), 2 * torch.rand(5)

    def evaluate(points):
        return bt.BezierSpline(case.manifold, points, (3, 3))(t)

    with torch.inference_mode():
        inferred = evaluate(points.detach())
        velocity = bt.BezierSpline(case.manifold, points.detach(), (3, 3)).velocity(t)
        acceleration = bt.BezierSpline(case.manifold, points.detach(), (3, 3)).acceleration(t)
    close(evaluate(points), inferred, 1e-13)
    close(bt.BezierSpline(case.manifold, points, (3, 3)).velocity(t), velocity, 1e-12)
    close(bt.BezierSpline(case.manifold, points, (3, 3)).acceleration(t), acceleration, 1e-11)
    (expected,) = torch.autograd.grad(evaluate(points).sum(), points)
    for is_reentrant in (False, True):
        points.grad = None
        checkpoint(evaluate, points, use_reentrant=is_reentrant).sum().backward()
        close(points.grad, expected, 1e-13)


WITHOUT_DERIVATIVES = ["sasaki_logarithm", "sasaki_shoot", "symmetric_eigen", "scaled_eigen"]
WITHOUT_DERIVATIVES += [
    "least_squares",
    "linearize_fit",
    "step_fit",
    "normal_equations",
    "damped_step",
    "symmetric_function",
]


def operator_calls():
    points, t, index = SPHERE.walk(2, 4), 2 * torch.rand(2, 5), torch.tensor([1, 0, 1, 1, 0])
    x, u = state(SPHERE, 3)
    lengths, sasaki = torch.rand(3), (x, u, torch.rand(3), 1, 1)
    fit = [SPHERE.walk(1, 1, 2), torch.zeros(1, 1, 8), torch.rand(5), torch.ones(5), SPHERE.point(5, 1)]
    fit += [torch.tensor([0, 5]), torch.ones(1, 1), torch.zeros(1, 1, 4), torch.rand(2, 3), torch.arange(1)]
    layout, scheme = (1, [1], 0, False), torch.tensor([[1.0, 2], [-1, 2], [-1, 1]])
    kept, chosen = (SPHERE.walk(2, 1, 1, 2), torch.rand(2, 1, 1, 1, 14)), (fit[-1], torch.tensor([[False]]))
    windows = torch.tensor([[0, 2]], device="cpu"), 1, 0, False
    # Flat polygons, since it takes the compiler minutes to trace the second derivatives of anything else.
    space = [1, 1, 0, 1, 0, 3]
    curves = (points, t, None, None, None, space, [0, 0, 1, 1, 0, 3, 1])
    y, maps = SPHERE.point(2, 5), (x[:, 0], SPHERE.point(3), None, None, space, [2.0])
    return {
        "spline": (*curves, 5),
        "spline_pushforward": (torch.randn_like(points), torch.randn_like(t), *curves),
        "spline_pullback": (y, None, None, *curves, False),
        "spline_dist2": (y, None, *curves, [2.0]),
        "spline_dist2_pullback": (torch.randn_like(t), y, None, *curves, [2.0], False),
        "map": (*maps, KIND_OF["log", 2]),
        "map_pullback": (lengths, None, *maps, KIND_OF["dist2", 2], 3),
        "linearize_fit": (*kept, torch.zeros(1, 1, 4), *chosen, *fit[2:-1], *layout, 0.5),
        "step_fit": (*kept, torch.zeros(1, 1, 4), *chosen, torch.full((1, 1), 99.0), *layout, True, 1, 0),
        "normal_equations": (*kept, torch.zeros(1, 1, 4), *chosen, *fit[2:-1], *windows, 0.5),
        "damped_step": (*kept, torch.zeros(1, 1, 4), *chosen, torch.full((1, 1), 99.0), *windows, True, 1, 0),
        "sasaki_shoot": (x, 0.3 * u, 0.3 * u, scheme, 1, 0.6, 0.1, 1e-9),
        "curve": (points, t[0], index, torch.tensor([0, 1, 3]), 1, 2),
        "curve_pushforward": (torch.randn_like(points), torch.randn_like(t), points, t, None, None, 0, 1),
        "curve_pullback": (torch.randn(2, 5, 3), points, t, None, None, 0, 1),
        "sasaki": sasaki,
        "sasaki_pushforward": (u.clone(), x.clone(), lengths, *sasaki),
        "sasaki_pullback": (u.clone(), x.clone(), *sasaki),
        "sasaki_logarithm": (x, 0.3 * u),
        "nearest_quaternion": (torch.randn(4, 3, 3),),
        "symmetric_eigen": (MATRICES.point(4),),
        "symmetric_function": (MATRICES.point(4), True),
        "scaled_eigen": (MATRICES.point(4), False),
        "matrix_function": (torch.eye(3)[None], torch.zeros(1, 3), torch.eye(3)[None], torch.rand(1, 1, 3, 3), True),
        "least_squares": (*fit[:7], torch.zeros(1, 4), *fit[8:], [1], 0, False, 5, 1e-9, 0.0),
    }


def test_no_operator_takes_a_string():
    """Torch's stable ABI leaks them, and the small blocks then keep the heap's large ones from being reused."""
    for name in operator_calls():
        schema = getattr(torch.ops.bezier_torch, name).default._schema
        assert "str" not in [str(argument.type) for argument in schema.arguments]


@pytest.mark.parametrize("name", [op.split("::")[1] for op in torch._C._dispatch_get_all_op_names() if "bezier" in op])
def test_opcheck(name):
    arguments = [each.clone() if isinstance(each, torch.Tensor) else each for each in operator_calls()[name]]
    for each in arguments:
        if name not in WITHOUT_DERIVATIVES and isinstance(each, torch.Tensor) and each.is_floating_point():
            each.requires_grad_()
    results = torch.library.opcheck(getattr(torch.ops.bezier_torch, name).default, arguments)
    assert set(results.values()) == {"SUCCESS"}
