"""`start` of a SplineHead."""

import pytest
import torch
from zoo import BASES, FOREIGN, QUATERNIONS, ROTATIONS, SEVENS, SPHERE, close, over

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
