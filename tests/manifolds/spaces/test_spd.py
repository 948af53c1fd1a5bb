"""SPD at any scale, and with channels on different scales. mpmath, at 120 digits, is the judge."""

import geoopt
import mpmath
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, jvp
from zoo import array, close

import bezier_torch as bt

SPD = bt.SPD()
A = [[2, 0.5, 0.1], [0.5, 1, 0.2], [0.1, 0.2, 0.7]]
B = [[1, -0.3, 0], [-0.3, 1.5, 0.4], [0, 0.4, 1]]
CHANNELS = {
    "pair": [1e-9, 1],
    "triple": [1e-5, 1e-14, 1e-5],
    "rising": [1e-13] * 3 + [1e-5] * 3,
    "falling": [1e-5] * 3 + [1e-13] * 3,
    "mixed": [1e-3, 1e-15, 1, 1e-9, 1e-15, 1e3, 1e-6, 1, 1e-12],
}
channels = pytest.mark.parametrize("scales", CHANNELS.values(), ids=CHANNELS)


def units_of(scales):
    return torch.outer(torch.tensor(scales), torch.tensor(scales))


def point(*size):
    return SPD.random(*size, size[-1]).as_subclass(torch.Tensor)


def exact(function, matrix):
    values, vectors = mpmath.eigsy(matrix)
    return vectors * mpmath.diag([function(value) for value in values]) * vectors.T


def exact_geodesic(t, x, y):
    return exact(mpmath.exp, (1 - t) * exact(mpmath.log, x) + t * exact(mpmath.log, y))


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(torch.float32, scale) for scale in (1e-6, 1e-9, 1e-26, 1e20)]
    + [(torch.float64, scale) for scale in (1e-26, 1e-200, 1e150)],
)
def test_gradients_scale_with_the_units(backend, dtype, scale):
    def gradient(scale, dtype):
        a, b, target = ((scale * each).to(dtype) for each in (torch.tensor(A), torch.tensor(B), torch.eye(3)))
        return grad(lambda b: SPD.dist2(SPD.geodesic(0.5, a, b), target))(b).double() * scale

    # A logarithm's own rounding error is the precision times its size.
    close(gradient(scale, dtype), gradient(1, torch.float64), 2e-5 if dtype == torch.float32 else 1e-12)


@channels
def test_the_mean_of_multiples(backend, dtype, scales):
    units = units_of(scales)
    c = units * (torch.eye(len(scales)) + 1) / 2
    pair = torch.stack([c, 4 * c]).to(dtype)
    for mean in (bt.frechet_mean(SPD, pair), SPD.geodesic(0.5, *pair), bt.de_casteljau(SPD, pair, 0.5)):
        close(mean / units, 2 * c / units, 2e-5 if dtype == torch.float32 else 1e-12)
    close(bt.fit(SPD, [0, 1], pair, 1).spline.control_points / units, pair / units, 1e-6)


@channels
@mpmath.workdps(120)
def test_values_and_derivatives_of_graded_matrices(backend, scales):
    units = units_of(scales)
    x, y, move, seed = point(4, len(scales))
    x, y, move = x * units, y * units, move * units
    step, (start, end, change) = mpmath.mpf(10) ** -25, (mpmath.matrix(array(each).tolist()) for each in (x, y, move))
    behind, here, ahead = (exact_geodesic(mpmath.mpf(0.25), start, end + sign * step * change) for sign in (-1, 0, 1))
    expected = [here, (ahead - behind) / (2 * step), (ahead + behind - 2 * here) / step**2]
    value, rate, bend = (torch.tensor(each.tolist(), dtype=torch.float64) / units for each in expected)

    def curve(y):
        return bt.de_casteljau(SPD, torch.stack([x, y]), 0.25) / units

    def slope(y):
        return (grad(lambda y: (curve(y) * seed).sum())(y) * move).sum()

    close(curve(y), value, 1e-11)
    close(jvp(curve, (y,), (move,))[1], rate, 1e-10)
    close(slope(y), (rate * seed).sum(), 1e-9)
    close((grad(slope)(y) * move).sum(), (bend * seed).sum(), 1e-8)


@pytest.mark.parametrize("x", [torch.eye(3), torch.tensor(A), torch.diag(torch.tensor([2.0, 2, 2, 30]))])
def test_derivatives_to_the_fourth_order(x):
    x, y = x.double().to(torch.get_default_device()).clone().requires_grad_(), point(len(x))

    def second(x):
        return grad(lambda x: grad(lambda x: SPD.dist2(x, y))(x).sin().sum())(x)

    assert gradcheck(second, x, fast_mode=True)
    assert gradgradcheck(second, x, fast_mode=True)


@pytest.mark.parametrize("scales", [[1e-13] * 3, CHANNELS["triple"]])
@pytest.mark.parametrize("count", [5, 30])
def test_modes_explain_all_the_variance(scales, count):
    x = point(count, 3) * units_of(scales)
    modes = bt.pga(SPD, x)
    close(modes.variances.sum() / SPD.dist2(modes.mean, x).mean(), 1, 1e-6)


def test_other_libraries_matrices_fit_in_small_units():
    t, y = torch.linspace(0, 1, 8), point(8, 2)
    small, plain = (bt.fit(geoopt.SymmetricPositiveDefinite(), t, scale * y, 1) for scale in (1e-12, 1))
    close(small.spline(t) / 1e-12, plain.spline(t), 1e-7)


def test_a_small_channel_that_is_not_symmetric_is_refused():
    x = torch.tensor([[1, 0, 0], [0, 1e-9, 5e-10], [0, 0, 1e-9]])
    with pytest.raises(ValueError, match="not symmetric"):
        bt.frechet_mean(SPD, x[None])


@pytest.mark.parametrize("scales", [CHANNELS["pair"], CHANNELS["triple"], [1e-12] * 3, [1, 1, 1]])
def test_the_kernels_keep_each_entry_at_its_own_scale(dtype, scales):
    """The twins, which mpmath vouches for above, give the expected values in float64."""
    units, t = units_of(scales), torch.rand(9)
    given, seed = (point(4, len(scales)) * units).to(dtype), torch.randn(len(scales), len(scales)) / units

    def results(points):
        points, spline = points.requires_grad_(), bt.BezierSpline(SPD, points, 3)
        x, y, z = points[:3]
        u = SPD.logmap(x, y)
        vectors = [*spline.derivatives(t), u, SPD.expmap(x, u / 2), SPD.transp(x, z, u)]
        numbers = [spline.dist2(t, z), SPD.dist2(x, y), SPD.inner(x, u), *(each * seed.to(each) for each in vectors)]
        gradients = [torch.autograd.grad(each.sum(), points, retain_graph=True)[0] * units for each in numbers]
        return [each / units for each in vectors] + numbers[:3] + gradients

    with bt.backend("reference"):
        expected = results(given.double().clone())
    for ours, theirs in zip(results(given.clone()), expected):
        close(ours, theirs, float(theirs.detach().abs().max()) * (2e-5 if dtype == torch.float32 else 1e-12))
