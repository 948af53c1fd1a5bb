"""The layers in eager mode."""

import copy
import io
import pickle

import geoopt
import pytest
import torch
from torch.optim import swa_utils
from torch.utils.data import DataLoader
from zoo import BASES, BEZIERFOLDS, FOREIGN, POSES, ROTATIONS, SEVENS, SPHERE, close, over

import bezier_torch as bt

KNOTS = [1.7e9, 1.7e9 + 0.1, 1.7e9 + 0.3]


def head(case, **options):
    return bt.nn.SplineHead(8, case.manifold, case.shape, (3, 3), **options)


def is_on(case, x):
    error = (case.manifold.projx(x.detach().double()) - x).flatten(-len(case.shape)).norm(dim=-1)
    return bool((error <= 1e-4 * x.flatten(-len(case.shape)).norm(dim=-1).clamp_min(1)).all())


@over(BASES + FOREIGN + BEZIERFOLDS)
def test_a_head_starts_near_a_constant_with_healthy_gradients(case):
    layer = head(case, dtype=torch.float32)
    t = torch.linspace(0, 2, 7)
    values = layer(torch.randn(3 if case in BEZIERFOLDS else 16, 8).float(), t)
    assert (values - values[0, 0]).abs().max() < 0.3
    (values * torch.randn_like(values)).sum().backward()
    by_point = layer.linear.weight.grad.reshape(6, -1).norm(dim=1)
    assert ((by_point > 0.5) & (by_point < 500)).all()


@over(BASES + FOREIGN)
@pytest.mark.parametrize("scale", [0, 1e2, 1e20])
def test_any_features_give_valid_points(case, scale):
    features = (scale * torch.randn(16, 8)).float().requires_grad_()
    values = head(case, dtype=torch.float32)(features, torch.linspace(0, 2, 7))
    assert is_on(case, values)
    assert torch.autograd.grad(values.sum(), features)[0].isfinite().all()


@over(BASES + FOREIGN)
def test_plain_optimizers_keep_outputs_on_the_manifold(case):
    start, t = case.spline((3, 3)), torch.linspace(0, 2, 9)
    layer, target = bt.nn.LearnableSpline(start), case.move(start(t), 0.2)
    optimizer, losses = torch.optim.Adam(layer.parameters(), lr=0.01), []
    for _ in range(20):
        optimizer.zero_grad()
        losses.append(case.manifold.dist(layer(t), target).square().sum())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.8 * losses[0]
    assert is_on(case, layer(t))


def make(kind, case):
    case = copy.deepcopy(case)  # Moving a layer moves its manifold's parameters too.
    if kind == "head":
        return head(case, knots=KNOTS)
    with torch.device("cpu"):
        spline = case.spline((3, 3), knots=KNOTS)
    return bt.nn.LearnableSpline(spline.to(torch.empty(0).device))


def run(layer):
    t = 1.7e9 + torch.linspace(0, 0.3, 5)
    return layer(t) if isinstance(layer, bt.nn.LearnableSpline) else layer(torch.ones(8, dtype=layer.anchor.dtype), t)


@over([*BASES, FOREIGN[0]])
@pytest.mark.parametrize("kind", ["head", "learnable"])
def test_copies(case, kind, device):
    layer, file = make(kind, case), io.BytesIO()
    torch.save(layer.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    copied, assigned = make(kind, case), make(kind, case).to("meta")
    emptied = make(kind, case).to("meta").to_empty(device=device)
    copied.load_state_dict(state)
    emptied.load_state_dict(state)
    assigned.load_state_dict(state, assign=True)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), copied, assigned, emptied):
        close(run(twin), run(layer), 1e-14)
        assert kind == "head" or twin.control_points.manifold is twin.manifold
    close(run(copied.float()), run(layer), 1e-5)
    assert copied.half().double().knots.tolist() == KNOTS


@over(BASES)
@pytest.mark.parametrize("kind", ["head", "learnable"])
def test_meta_initialisation(case, kind, device):
    with torch.device("meta"):
        layer = make(kind, case)
        assert run(layer).shape == (5, *case.shape)
    layer.to_empty(device=device)
    if kind == "head":
        layer.reset_parameters()
        assert is_on(case, run(layer))
    else:
        assert isinstance(layer.control_points, geoopt.ManifoldParameter)


def test_state_dicts_of_the_first_release_open():
    learnable, predicting = make("learnable", SPHERE), head(SPHERE, knots=KNOTS)
    knots, east = torch.tensor([0.0, 1, 3]), torch.tensor([0.0, 1, 0])
    learnable.load_state_dict({"control_points": east.expand(6, 3), "knots": knots})
    weights = {"linear.weight": torch.zeros(18, 8), "linear.bias": torch.zeros(18)}
    predicting.load_state_dict({"knots": knots, "anchor": east, **weights})
    close(torch.stack([learnable(2.0), predicting(torch.ones(8), 2.0)]) - east, 0, 1e-15)


@over([*BASES, FOREIGN[0]])
def test_fitting_as_a_layer(case):
    spline, t = case.spline(3, 2), torch.linspace(0, 1, 9)
    y = spline(t).requires_grad_()
    points = pickle.loads(pickle.dumps(bt.nn.SplineFit(case.manifold, 3)))(t, y)
    case.same(points, spline.control_points, 1e-7)
    assert torch.autograd.grad(points.sin().sum(), y)[0].flatten(2).norm(dim=2).min() > 1e-4


def test_autocast_keeps_float32_points(device):
    layer = head(ROTATIONS, dtype=torch.float32)
    with torch.autocast(device, torch.bfloat16):
        values = layer(torch.randn(4, 8).float(), torch.rand(5))
    assert values.dtype == torch.float32
    assert is_on(ROTATIONS, values)


def fit_batch(rows):
    return bt.fit(bt.Sphere(), torch.linspace(0, 1, 8, device="cpu"), torch.stack(rows), 2).spline


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_data_loader_workers():
    with torch.device("cpu"):
        y = SPHERE.walk(600, 8)
        expected = fit_batch(list(y))(0.5)
        loader = DataLoader(y, batch_size=200, num_workers=2, collate_fn=fit_batch, timeout=60)
        close(torch.cat([spline(0.5) for spline in loader]), expected, 1e-10)


@pytest.mark.parametrize("wrap", [lambda ball: ball, lambda ball: bt.Power(ball, 2)], ids=["ball", "power"])
@pytest.mark.parametrize("has_anchor", [False, True])
def test_a_head_on_a_manifold_with_parameters_starts_on_the_meta_device(wrap, has_anchor, device):
    def head(manifold, **options):
        shape = (2, 3)[-manifold.ndim :]
        anchor = torch.full(shape, 0.1, device="cpu") if has_anchor else None
        return bt.nn.SplineHead(4, manifold, shape, 3, anchor=anchor, **options)

    expected, inputs = head(wrap(geoopt.PoincareBall(2.0))), (torch.randn(5, 4), torch.rand(6))
    with torch.device("meta"):
        wholly = head(wrap(geoopt.PoincareBall(2.0)))
    wholly.to_empty(device=device).load_state_dict(expected.state_dict())
    close(wholly(*inputs), expected(*inputs), 0)

    partly = head(wrap(geoopt.PoincareBall(2.0)), device="meta").to_empty(device=device)
    for parameter in partly.parameters():
        parameter.data.fill_(torch.nan)
    for layer in (wholly, partly):
        layer.reset_parameters()
        close(layer.anchor, expected.anchor, 0)
        close(*(next(each.manifold.parameters()) for each in (layer, expected)), 0)


AVERAGES = {
    "ema": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn()},
    "ema, one by one": {"avg_fn": swa_utils.get_ema_avg_fn(0.9)},
    "swa": {"multi_avg_fn": swa_utils.get_swa_multi_avg_fn()},
    "default": {},
}


@pytest.mark.parametrize("average", AVERAGES)
@pytest.mark.parametrize("first", [1403636579758555392, 1403636579758555393, 5, -(2**62) - 1])
def test_averaged_weights_keep_integer_knots(average, first):
    t, keys = first + 10**9 * torch.arange(3), torch.tensor([[0.0], [1.0], [4.0]])
    layer = bt.nn.LearnableSpline(bt.interpolate(bt.Euclidean(), t, keys))
    averaged = swa_utils.AveragedModel(layer, use_buffers=True, **AVERAGES[average])
    for _ in range(20):
        averaged.update_parameters(layer)
        close(averaged(t), keys, 1e-12)
    states = [layer.state_dict(), averaged.module.half().double().state_dict()]
    layer.load_state_dict({name: 0.3 * states[0][name] + 0.7 * states[1][name] for name in states[0]})
    assert layer.spline.parts.clock.origin == first


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("first", [1403636579758555393, -1, -(2**62) - 1])
def test_a_cast_state_keeps_the_origin(dtype, first):
    t, keys = first + 4 * torch.arange(3), torch.tensor([[0.0], [1.0], [4.0]])
    layer = bt.nn.LearnableSpline(bt.BezierSpline(bt.Euclidean(), keys, (1, 1), continuity=0, knots=t))
    state = {name: value.to(dtype) for name, value in layer.state_dict().items()}
    close(torch.func.functional_call(layer, state | {"control_points": keys, "knots": layer.knots}, (t,)), keys, 0)
    layer.load_state_dict(state | {"origin": 0.3 * state["origin"] + 0.7 * state["origin"]})
    close(layer(t), keys, 0)
    for whole in (torch.tensor(12), torch.tensor(12, dtype=dtype)):
        layer.load_state_dict(state | {"origin": whole})
        assert layer.spline.parts.clock.origin == 12


def test_a_head_resets_its_integer_knots_and_takes_those_of_older_states():
    t = 1403636579758555393 + 10**9 * torch.arange(3)
    layer = head(SPHERE, knots=t)
    expected, state = layer(torch.ones(8), t), copy.deepcopy(layer.state_dict())
    close(torch.func.functional_call(layer, state | {"origin": t[0]}, (torch.ones(8), t)), expected, 0)
    layer.origin.zero_()
    layer.reset_parameters()
    close(layer.origin, state["origin"], 0)


XYZW = torch.tensor([0.0, 0, 0, 1])


@pytest.mark.parametrize(
    ("manifold", "identity"),
    [
        (bt.UnitQuaternions(), XYZW),
        (bt.Poses(), torch.cat([torch.zeros(3), XYZW])),
        (bt.Power(bt.UnitQuaternions(), 2), XYZW.expand(2, 4)),
        (bt.Product((bt.SO3(), (3, 3)), (bt.UnitQuaternions(), 4)), torch.cat([torch.eye(3).flatten(), XYZW])),
        (bt.TangentBundle(bt.UnitQuaternions()), torch.stack([XYZW, 0 * XYZW])),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_an_untrained_head_is_at_the_identity_in_either_order(manifold, identity):
    def untrained(**options):
        return bt.nn.SplineHead(8, manifold, identity.shape, 3, **options)(torch.zeros(8), 0.5)

    close(untrained(scalar_first=False), identity, 1e-15)
    for options in ({}, {"scalar_first": True}):
        close(untrained(**options), manifold.origin(identity.shape), 1e-15)


def test_scalar_first_needs_quaternions():
    with pytest.warns(UserWarning, match="scalar_first has no effect"):
        head(ROTATIONS, scalar_first=False)
    with pytest.warns(UserWarning, match="only sets the default anchor"):
        head(SEVENS, scalar_first=False, anchor=SEVENS.point())
    with pytest.raises(TypeError, match="scalar_first must be"):
        head(SEVENS, scalar_first="xyzw")


@over([SEVENS, POSES])
def test_a_heads_positions_have_no_limit(case):
    layer = head(case)
    torch.nn.init.constant_(layer.linear.bias, 1e9)
    close(layer(torch.zeros(8), 0.0).max(), 1e9, 1e-6)
