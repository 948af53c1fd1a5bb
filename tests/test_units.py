"""A law of all fits and statistics: other units for data, times or weights change only the results' units."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import geoopt
import pytest
import torch
import zoo
from zoo import Case, close

import bezier_torch as bt


class Units(NamedTuple):
    """Data on a manifold, and how they look when their unit is s times as small."""

    case: Case
    in_units: Callable  # from points at s = 1, and s
    manifold: Callable | None = None  # from s, if it depends on that
    power: int = 1  # of s in the distances
    back: Callable | None = None  # for results, unless `in_units` with 1 / s serves


def times_all(x, s):
    return s * x


def times_positions(x, s):
    return torch.cat([s * x[..., :3], x[..., 3:]], -1)


def meshes(s):
    return bt.DifferentialCoordinates(s * torch.tensor(zoo.VERTICES), zoo.FACES, stretch_weight=0.5)


UNITS = {
    "flat": Units(zoo.FLAT, times_all),
    "geoopt's flat": Units(Case("", geoopt.Euclidean(1), (2,)), times_all),
    "poses": Units(zoo.SEVENS, times_positions, lambda s: bt.Poses(2 * s * s)),
    "spd": Units(Case("", bt.SPD(), (2, 2)), times_all, power=0),
    "affine": Units(Case("", bt.SPD(metric="affine"), (2, 2)), times_all, power=0),
    "landmarks": Units(Case("", bt.Kendall(), (4, 2)), times_all, power=0, back=lambda x, s: x),
    "meshes": Units(zoo.MESHES, lambda x, s: x, meshes),
}


class Study(NamedTuple):
    """Six subjects with 12 samples each. Its methods take results back to the first units."""

    manifold: geoopt.Manifold
    t: torch.Tensor
    y: torch.Tensor
    weights: torch.Tensor
    length: float  # of what was 1, as are the next two
    duration: float
    weight: float
    points: Callable

    def fit(self, degrees=(3, 2), **options):
        return bt.fit(self.manifold, self.t, self.y[:2], degrees, weights=self.weights, **options)

    def path(self, spline):
        return self.points(spline(self.t[1::3] * 0.97))

    def of_fit(self, fit):
        radii = fit.radius(self.t[::4], prediction=True) / self.length
        flags = fit.converged, fit.underdetermined
        squares = fit.sse / self.length**2 / self.weight
        return self.path(fit.spline), squares, fit.r2, fit.sigma() / self.length, fit.dof, radii, *flags

    def of_model(self, **options):
        weights = self.weights.expand(6, -1)
        model = bt.fit_hierarchical(
            self.manifold, self.t, self.y, 3, domain=(0, self.duration), weights=weights, **options
        )
        noise = model.noise / self.length / self.weight**0.5
        return model, (self.path(model.mean), noise, model.pga(2).variances / self.length**2)


def gradient(study):
    y, seed = study.y[0].clone().requires_grad_(), torch.Generator("cpu").manual_seed(0)
    results = study.path(bt.fit(study.manifold, study.t, y, 3).spline), study.points(bt.frechet_mean(study.manifold, y))
    loss = sum((each * torch.randn(each.shape, generator=seed, device="cpu").to(each)).sum() for each in results)
    return (torch.autograd.grad(loss, y)[0] * y.detach(),)


def with_a_gap(study):
    with pytest.warns(bt.UnderdeterminedWarning):
        fit = study.fit((3, 3, 3), domain=(0, 3 * study.duration))
    return study.path(fit.spline), fit.underdetermined, fit.r2


def constant(study):
    y = study.y[0, :1].expand_as(study.y[0])
    with pytest.raises(ValueError, match="same point"):
        bt.linear_model(study.manifold, y, {"t": study.t}, permutations=0)
    return bt.fit(study.manifold, study.t, y, 2).r2, torch.tensor(bt.pga(study.manifold, y).variances.shape)


def through_keys(study):
    t, y = study.t[::2], study.y[:2, ::2]
    spline = bt.interpolate(study.manifold, t, y)
    again = bt.hermite(study.manifold, t, *spline.derivatives(t, 1))
    moved = bt.normalize(spline[0], study.t, study.y[0], study.t[3])
    return study.path(spline), study.path(again), spline.length() / study.length, study.points(moved)


def pinned(study):
    start = study.fit().spline.derivatives(study.t[0], 1)
    return study.of_fit(study.fit((3, 3), start=start, end=start[:1]))


def held_out(study):
    errors = bt.cross_validate(study.manifold, study.t, study.y[0], [1, 3], 2, weights=study.weights)
    return (errors / study.length**2,)


def modes(study):
    result = bt.pga(study.manifold, study.y[0])
    points = study.points(result.inverse_transform(result.scores))
    return study.points(result.mean), result.variances / study.length**2, result.scores.abs() / study.length, points


def group_tests(study):
    found = []
    for statistic in ("hotelling", "bhattacharyya", "welch"):
        test = bt.two_sample_test(study.manifold, *study.y[:2], statistic, 19, None, torch.Generator().manual_seed(0))
        found += [test.statistic.log(), test.pvalue]
    return found


def linear_model(study):
    covariates = {"t": study.t, "site": list("ab") * 6}
    model = bt.linear_model(
        study.manifold, study.y[0], covariates, permutations=19, generator=torch.Generator().manual_seed(0)
    )
    terms = [each for term in model.terms.values() for each in (term.statistic, term.pvalue, term.ss / study.length**2)]
    return *terms, model.r2, study.points(model.predict(covariates))


def mixed_model(study):
    model, results = study.of_model(random_effects=True)
    new = model.predict(study.t[:2], study.y[0, :2], weights=study.weights[:2])
    return *results, study.path(new), *study.of_fit(model.subjects)


CALLS = {
    "fit": lambda study: study.of_fit(study.fit()),
    "smoothing": lambda study: study.of_fit(study.fit(smoothing=0.1 * study.weight)),
    "auto": lambda study: study.of_fit(study.fit(smoothing="auto")),
    "huber": lambda study: study.of_fit(study.fit(loss="huber", loss_scale=0.03 * study.length)),
    "two stages": lambda study: study.of_model()[1],
    "integral metric": lambda study: study.of_model(metric="integral", steps=2)[1],
}
CALLS |= {each.__name__: each for each in (gradient, with_a_gap, constant, through_keys, pinned, held_out, modes)}
CALLS |= {each.__name__: each for each in (group_tests, linear_model, mixed_model)}


@functools.cache
def samples(name, device):
    case, t = UNITS[name].case, (torch.arange(12) + 0.5 * torch.rand(12)) / 12
    if not isinstance(case.manifold, bt.Manifold):
        return t, t[:, None] + 0.05 * torch.randn(6, 1, 2) + 0.03 * torch.randn(6, 12, 2), 1 + torch.rand(12)
    own = case.move(case.walk(4, step=0.15).expand(6, 4, *case.shape), 0.05)
    y = case.move(bt.de_casteljau(case.manifold, own, t), 0.06 * torch.rand(6, 12, *[1] * len(case.shape)))
    return t, y, 1 + torch.rand(12)


def results(name, call, device, s, duration=1.0, weight=1.0):
    torch.manual_seed(0)
    units, (t, y, weights) = UNITS[name], samples(name, device)
    manifold = units.case.manifold if units.manifold is None else units.manifold(s)

    def points(x):
        return units.back(x, s) if units.back else units.in_units(x, 1 / s)

    study = Study(
        manifold, duration * t, units.in_units(y, s), weight * weights, s**units.power, duration, weight, points
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return CALLS[call](study)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", UNITS)
def test_units_do_not_matter(name, call, device):
    expected = results(name, call, device, 1.0)
    for s in (1e-15, 1e15):
        for actual, plain in zip(results(name, call, device, s, duration=s, weight=1 / s), expected, strict=True):
            # The iterations stop at about 1e-6 of the data's spread, at points that rounding may shift.
            close(actual, plain, 1e-5 * (1 + float(plain.double().abs().max())))


def shifted_cloud():
    """Returns 40 normal points, of which the last 20 are shifted by 3 in their third coordinate."""
    return torch.randn(40, 3) + torch.tensor([0, 0, 3]) * (torch.arange(40) >= 20)[:, None]


@pytest.mark.parametrize("factor", [1e-15, 1e-8, 1e8, 1e15])
@pytest.mark.parametrize("statistic", ["welch", "hotelling", "bhattacharyya"])
def test_one_coordinates_unit_does_not_change_a_test(statistic, factor):
    x = shifted_cloud() / torch.tensor([1, 1, 4]) + 0.3 * torch.randn(40, 3)

    def test(x):
        return bt.two_sample_test(
            bt.Euclidean(), x[:20], x[20:], statistic, 199, None, torch.Generator().manual_seed(0)
        )

    plain, scaled = test(x), test(x * torch.tensor([1, 1, factor]))
    close(scaled.statistic / plain.statistic, 1, 1e-9)
    assert scaled.pvalue == plain.pvalue
    if statistic == "welch":
        gap = x[:20].mean(0) - x[20:].mean(0)
        close(scaled.statistic, gap @ torch.linalg.solve((x[:20].T.cov() + x[20:].T.cov()) / 20, gap), 1e-9)


@pytest.mark.parametrize("factor", [1e-15, 1e-8, 1e15])
def test_one_coordinates_unit_does_not_hide_it_from_modes_and_models(factor):
    x, units, late = shifted_cloud(), torch.tensor([1, 1, factor]), torch.arange(40) >= 20
    modes = bt.pga(bt.Euclidean(), x * units)
    close(modes.inverse_transform(modes.scores) / units, x, 1e-9)
    close(modes.variances.prod() / factor**2 / x.T.cov(correction=0).det(), 1, 1e-9)
    model = bt.linear_model(bt.Euclidean(), x * units, {"late": late}, permutations=0)
    close(model.predict({"late": [False, True]}) / units, x.view(2, 20, 3).mean(1), 1e-9)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_unit_of_positions_does_not_hide_rotations_from_a_test(factor):
    x = zoo.SEVENS.cloud(40)
    for statistic in ("welch", "hotelling"):
        plain, scaled = (
            bt.two_sample_test(bt.Poses(), *each.chunk(2), statistic, 0).statistic
            for each in (x, times_positions(x, factor))
        )
        close(scaled / plain, 1, 1e-8)


def test_data_that_only_rounding_moves_in_some_direction_stay_singular():
    angles = torch.rand(40)
    on_a_circle = torch.stack([angles.cos(), angles.sin(), 1e-17 * torch.randn(40)], 1)
    constant_height = torch.cat([torch.randn(40, 2), torch.full((40, 1), 0.1)], 1)
    for manifold, x, rank in ((bt.Sphere(), on_a_circle, 1), (bt.Euclidean(), constant_height, 2)):
        assert len(bt.pga(manifold, x).variances) == rank
        with pytest.raises(ValueError, match="singular"):
            bt.two_sample_test(manifold, x[:20], x[20:])


@pytest.mark.parametrize("s", [1e-15, 1e15])
def test_bad_data_are_refused_in_any_unit(s):
    skewed = s * torch.tensor([[1.0, 0.5], [0, 1]]).expand(3, 2, 2)
    with pytest.raises(ValueError, match="is not on"):
        bt.frechet_mean(geoopt.SymmetricPositiveDefinite(), skewed)
    with pytest.raises(ValueError, match="not tangent"):
        bt.frechet_mean(bt.TangentBundle(bt.SPD()), torch.stack([s * torch.eye(2).expand(3, 2, 2), skewed], 1))
