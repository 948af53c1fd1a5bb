"""`start` of a SplineHead."""

import warnings

import pytest
import torch
from zoo import BASES, FOREIGN, PLANAR, QUATERNIONS, ROTATIONS, SEVENS, SKELETON, SPHERE, close, over

import bezier_torch as bt


def head_and_state(case, **options):
    head = bt.nn.SplineHead(5, case.manifold, case.shape, **{"degrees": (3, 3), "knots": [1.0, 1.5, 3.0]} | options)
    x = case.move(head.anchor.expand(4, *case.shape), 0.6)
    return head, 5 * torch.randn(4, 5), (x, case.tangent(x, 0.4))


@over([*BASES, FOREIGN[0]])
def test_each_prediction_leaves_from_its_own_state(case):
    head, features, (x, v) = head_and_state(case)
    for ours, given in zip(head.spline(features, (x, v)).derivatives(1.0, 1), (x, v)):
        close(ours, given, 1e-9)
    close(head(features, 1.0, start=(x,)), x, 1e-10)
    close(head(features, 2.0, (x, v)), head(features, 2.0, start=(x, v)), 0)
    case.same(head(0 * features, 3.0, start=(x, v)), case.manifold.expmap(x, 2 * v), 1e-8)
    assert case.manifold.dist(head(features, 3.0, start=(x, v)), case.manifold.expmap(x, 2 * v)).min() > 1e-3


def test_the_sign_of_a_quaternion_does_not_matter():
    head, features, (x, v) = head_and_state(QUATERNIONS)
    QUATERNIONS.same(head(features, 2.0, start=(x, v)), head(features, 2.0, start=(-x, -v)), 1e-12)


@over([SPHERE, ROTATIONS, SEVENS])
def test_it_is_differentiable_and_compiles(case):
    head, features, state = head_and_state(case)
    t = 1 + 2 * torch.rand(6)

    def predict(features, x, v):
        return head(features, t, start=(x, case.manifold.proju(case.manifold.projx(x), v)))

    inputs = [each.requires_grad_() for each in (features, *state)]
    assert torch.autograd.gradcheck(predict, inputs, fast_mode=True)
    close(torch.compile(predict, fullgraph=True, backend="aot_eager")(*inputs), predict(*inputs), 1e-12)
    close(torch.vmap(predict)(*inputs), predict(*inputs), 1e-12)


def test_a_shared_start_and_batched_knots():
    head, features, (x, v) = head_and_state(SPHERE, knots=torch.rand(4, 3).cumsum(1))
    close(head.spline(features, (x[0], v[0])).velocity(head.knots[:, :1])[:, 0], v[0].expand(4, 3), 1e-12)


def test_bad_input():
    head, features, (x, v) = head_and_state(SPHERE)
    for start, error, message in (
        ([x, v], TypeError, "must be a tuple"),
        ((x, v + x * torch.eye(4)[:, 2:3]), ValueError, r"start\[2\] is not tangent"),
        ((x, 60 * v), ValueError, "too fast for its segment"),
        ((x[:3],), ValueError, "features and start"),
    ):
        with pytest.raises(error, match=message):
            head.spline(features, start)
    with pytest.raises(ValueError, match="open spline"):
        head_and_state(SPHERE, closed=True)[0].spline(features, (x,))


def test_the_point_and_every_leg_are_checked():
    (x, v, _), t = torch.eye(3), torch.linspace(0, 3, 9)
    head, features = bt.nn.SplineHead(4, bt.Sphere(), 3, (3, 3), knots=[0, 0.1, 3]), torch.zeros(2, 4)
    with pytest.raises(ValueError, match="too fast"):
        head(features, t, (x, 4 * v))
    with pytest.raises(ValueError, match="point of start"):
        head(features, t, ([0.0, 0, 0],))
    with pytest.raises(TypeError, match="must be a tuple"):
        head(features, t, [x, v])


def compiled(function):
    torch.compiler.reset()  # All heads share one `forward`, which may only be recompiled a few times.
    return torch.compile(function, fullgraph=True, backend="aot_eager")


def exported(head, features, t, start):
    return torch.export.export(head, (features, t), {"start": start}).module()(features, t, start=start)


WITHOUT_CHECKS = {
    "compiled": lambda head, features, t, start: compiled(head)(features, t, start=start),
    "exported": exported,
    "vmap": lambda head, features, t, start: torch.vmap(lambda own, state: head(own, t, start=state))(features, start),
}


@over([QUATERNIONS, SPHERE, ROTATIONS, SEVENS, SKELETON, PLANAR])
@pytest.mark.parametrize("way", WITHOUT_CHECKS)
def test_a_start_that_is_too_fast_gives_nan_where_nothing_can_raise(case, way):
    head, features, (x, v) = head_and_state(case, degrees=3, knots=None)
    t, fast = torch.linspace(0, 1, 5), v.clone()
    fast[1] *= 25 if case in (QUATERNIONS, SPHERE, ROTATIONS) else 200  # 10 rad/s, or that in a part
    values = WITHOUT_CHECKS[way](head, features, t, (x, fast))
    assert values[1].isnan().flatten(1).any(1).all()
    close(values[[0, 2, 3]], head(features, t, start=(x, v))[[0, 2, 3]], 1e-9)


@over(BASES)
def test_a_valid_start_gives_the_same_where_nothing_can_raise(case):
    head, features, start = head_and_state(case)
    t = torch.linspace(1, 3, 5)
    close(WITHOUT_CHECKS["vmap"](head, features, t, start), head(features, t, start=start), 1e-9)


@pytest.mark.parametrize("way", WITHOUT_CHECKS)
@pytest.mark.parametrize(
    ("manifold", "good", "bad"),
    [
        (bt.SO3(), [torch.eye(3)], [torch.tensor([1, 1, -1]).diag()]),
        (bt.SPD(), [torch.eye(2)], [torch.tensor([1, -1]).diag()]),
        (bt.Kendall(), [torch.eye(3, 2)], [torch.ones(3, 2)]),
        (bt.Sphere(), [[1, 0, 0]], [[3, 0, 0]]),
        (bt.Sphere(), [[1, 0, 0], [0, 0.1, 0]], [[1, 0, 0], [1, 0.1, 0]]),
        (bt.Poses(), [torch.eye(7)[6], 1000 * torch.eye(7)[0]], [torch.eye(7)[6], [1000, 0, 0, 0, 0, 0, 1]]),
    ],
    ids=["reflection", "indefinite", "no shape", "too long", "not tangent", "not tangent in a part"],
)
def test_a_start_that_eager_mode_refuses_gives_nan(manifold, good, bad, way):
    start = tuple(torch.stack([torch.as_tensor(each).double() for each in pair]) for pair in zip(good, bad))
    head, features, t = bt.nn.SplineHead(4, manifold, start[0].shape[1:], 3), torch.randn(2, 4), torch.rand(5)
    with pytest.raises(ValueError, match="start"):
        head(features, t, start=start)
    values = WITHOUT_CHECKS[way](head, features, t, start)
    assert values[1].isnan().flatten(1).any(1).all()
    close(values[0], head(features[0], t, start=tuple(each[0] for each in start)), 1e-9)


def test_each_curves_own_knots_say_what_is_too_fast():
    head, features, (x, v) = head_and_state(SPHERE, degrees=(3, 2), knots=[[0, 1, 2], [0, 1, 17]] * 2)
    assert compiled(head)(features, 0.5, start=(x, v)).isnan().all(1).tolist() == [False, True] * 2


ON_A_MAP = torch.tensor([450000.13, 5400000.37, 50, 0, 0, 0, 1], dtype=torch.float64)


def test_a_head_warns_where_float32_would_move_its_start_or_anchor():
    head, features = bt.nn.SplineHead(4, bt.Poses(), 7, 3, dtype=torch.float32), torch.zeros(2, 4).float()
    with pytest.warns(UserWarning, match="start is 0.13 away.*float64"):
        head(features, 0.0, start=(ON_A_MAP,))
    with pytest.warns(UserWarning, match="cannot be checked.*float64"):
        compiled(head)(features, 0.0, start=(ON_A_MAP,))
    with pytest.warns(UserWarning, match="anchor is 0.13 away.*float64"):
        bt.nn.SplineHead(4, bt.Poses(), 7, 3, anchor=ON_A_MAP, dtype=torch.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        head(features, 0.0, start=([12.3, -456.7, 8.9, 0, 0, 0.6, 0.8],))
        bt.nn.SplineHead(4, bt.SPD(), (2, 2), 3, anchor=1e9 / 7 * torch.eye(2), dtype=torch.float32)
        close(head.double()(features.double(), 0.0, start=(ON_A_MAP,)) - ON_A_MAP, 0, 1e-9)


def test_a_cast_or_a_load_warns_where_it_moves_the_anchor():
    head = bt.nn.SplineHead(4, bt.Poses(), 7, 3, anchor=ON_A_MAP)
    with pytest.warns(UserWarning, match="anchor is 0.13 away.*float64"):
        bt.nn.SplineHead(4, bt.Poses(), 7, 3, dtype=torch.float32).load_state_dict(head.state_dict())
    with pytest.warns(UserWarning, match="anchor is 0.13 away.*float64"):
        torch.nn.Sequential(head).float()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("dtype", "distance"), [(torch.bfloat16, "1.9"), (torch.float16, "0.1")])
def test_a_head_in_half_precision_warns_only_far_from_the_origin(dtype, distance):
    head = bt.nn.SplineHead(4, bt.Euclidean(), 3, 3, anchor=[0.1, 9.7, -31.3]).to(dtype)
    features = torch.zeros(4, dtype=dtype)
    head(features, 0.0, start=(torch.empty(1000, 3).uniform_(-32, 32).float(),))
    with pytest.warns(UserWarning, match=f"start is {distance} away.*float32"):
        head(features, 0.0, start=(torch.tensor([1001.9, 0, 0]).float(),))
