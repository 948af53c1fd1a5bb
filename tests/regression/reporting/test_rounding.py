"""What a result reports is true of the spline that it returns, in that spline's dtype."""

import warnings

import pytest
import torch
from zoo import BASES, SPHERE, close, over

import bezier_torch as bt

LINE = bt.Euclidean()


def circle(t, centre=(450000, 5400000), radius=20):
    return (radius * torch.stack([(6 * t).cos(), (6 * t).sin()], -1) + torch.tensor(centre)).float()


def check(fit, t, y, weights=1.0):
    sse = (weights * (fit.spline(t).double() - y).square().sum(-1)).sum(-1)
    weights = weights * torch.ones_like(y[..., 0], dtype=torch.float64)
    mean = (weights[..., None] * y).sum(-2, keepdim=True) / weights.sum(-1)[..., None, None]
    close(fit.sse / sse, 1, 1e-4)  # Where rounding is far below the noise, the exact fit's figure stands.
    close(fit.r2, 1 - sse / (weights * (y - mean).square().sum(-1)).sum(-1), 1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"smoothing": 1e-3}, {"loss": "huber"}, {"knots": [0, 0.2, 0.5, 0.7, 1]}], ids=str
)
def test_a_float32_fit_in_map_coordinates(options):
    t, weights = torch.linspace(0, 1, 200), 1 + torch.rand(200)
    y = torch.stack([circle(t, (0, 0)) + 0.1 * torch.randn(200, 2).float(), circle(t)])
    with pytest.warns(UserWarning, match=r"float32 is too coarse for 1 of 2 curves \(curve\[1\]\).*float64"):
        fit = bt.fit(LINE, t, y, (3,) * 4, weights=weights, **options)
    check(fit, t, y, weights)


@pytest.mark.parametrize("random_effects", [False, True])
def test_a_float32_model_in_map_coordinates(random_effects):
    t = torch.linspace(0, 1, 30)
    y = torch.stack([circle(t, (450000 + 3 * each, 5400000 - each**2)) for each in range(5)])
    with pytest.warns(UserWarning, match="float32 is too coarse"):
        model = bt.fit_hierarchical(LINE, t, y, (3,) * 4, domain=(0, 1), random_effects=random_effects)
    check(model.subjects, t, y)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    t = torch.linspace(0, 1, 50)
    y = SPHERE.spline(3, 8, step=0.5)(t).to(dtype)
    fit = bt.fit(bt.Sphere(), t, y, 3)
    sse = bt.Sphere().dist2(*(bt.Sphere().projx(each.double()) for each in (fit.spline(t), y))).sum(1)
    torch.testing.assert_close(fit.sse, sse.to(dtype), rtol=torch.finfo(dtype).eps, atol=0)


def test_keys_in_map_coordinates():
    t = torch.linspace(0, 1, 30)
    with pytest.warns(UserWarning, match="float32 is too coarse"):
        bt.interpolate(LINE, t, circle(t))
    with pytest.warns(UserWarning, match="float32 is too coarse"):
        bt.hermite(LINE, t, circle(t), 100 * torch.randn(30, 2).float())


@over(BASES)
def test_ordinary_float32_data_cause_no_warning(case):
    t = torch.linspace(0, 1, 20)
    exact = case.spline(3)(t)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for y in (exact, case.move(exact, 0.01), exact[:1].expand_as(exact)):
            close(bt.fit(case.manifold, t, y.float(), 3).r2, 1, 0.1)
            bt.interpolate(case.manifold, t, y.float())


def test_r2_of_a_track_that_is_centimetres_long_on_the_globe():
    t, flat = torch.linspace(0, 1, 20), torch.randn(20, 2).cumsum(0)
    y = bt.Sphere().projx(torch.nn.functional.pad(1e-9 * flat, (0, 1), value=1))
    close(bt.fit(bt.Sphere(), t, y, 2).r2, bt.fit(LINE, t, flat, 2).r2, 1e-4)


def test_the_gradient_is_that_of_the_exact_fit():
    t = torch.linspace(0, 1, 40)
    rounded, exact = circle(t, (1e4, 0)).requires_grad_(), circle(t, (1e4, 0)).double().requires_grad_()
    close(*(torch.autograd.grad(bt.fit(LINE, t, y, (3,) * 3).sse, y)[0] for y in (rounded, exact)), 1e-6)
