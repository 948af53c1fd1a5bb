"""Mixed-effects models."""

import copy
import pickle

import numpy as np
import pytest
import shared_data
import simulations
import torch
from scipy import optimize
from zoo import BASES, FOREIGN, PLANAR, SPHERE, Case, close, over

import bezier_torch as bt
from bezier_torch.manifolds.adapters.adapter import geometry_of

worlds = pytest.mark.parametrize("world", simulations.WORLDS.values(), ids=simulations.WORLDS)
LINE = bt.Euclidean()


def mixed(manifold, t, y, degrees=3, **options):
    return bt.fit_hierarchical(manifold, t, y, degrees, random_effects=True, **{"domain": (0, 1), **options})


def cohort(case, subjects=30, visits=4, degrees=3, noise=0.01, **options):
    """Times in [0, 1], samples, the true mean and the true subjects."""
    truth = case.spline(degrees, **options)
    points = case.move(truth.control_points.expand(subjects, -1, *case.shape), 0.08)
    knots = torch.linspace(0, 1, len(truth.degrees) + 1)
    mean, own = (
        bt.BezierSpline(case.manifold, each, degrees, knots=knots, **options) for each in (truth.control_points, points)
    )
    t = torch.rand(subjects, visits)
    return t, case.move(own(t), noise), mean, own


@worlds
def test_close_visits_give_the_mean_the_noise_and_new_subjects(world):
    mean_error, _, noise_error, new_error = simulations.mixed_errors(world, 400)
    assert mean_error < 0.07
    assert noise_error < 0.15
    assert new_error < 0.2


@worlds
def test_subjects_that_differ_in_every_direction(world):
    t = 0.7 * torch.rand(200, 1) + 0.3 * torch.rand(200, 3)
    offsets, slopes = 0.5 / world.dimension**0.5 * world.noise(2, 200, 1)
    y = world.place(0.3 * t, offsets + slopes * (t[..., None] - 0.5), 0.05 * world.noise(200, 3))
    model = mixed(world.manifold, t, y)
    close(model.noise / 0.05, 1, 0.15)
    assert model.subjects.iterations.max() < 40


def test_a_balanced_design_is_the_analysis_of_variance():
    y = 2 * torch.randn(40, 1, 1) + torch.randn(40, 5, 1)
    model, means = mixed(LINE, torch.rand(40, 5), y, 0), y.mean(1)
    within, between = y.var(1).mean(), 5 * means.var()
    close(model.noise**2 / within, 1, 0.01)
    close(model.mean(0.5), y.mean(), 1e-9)
    close(model.subjects.spline(0.5), y.mean() + (1 - within / between) * (means - y.mean()), 0.01)
    close(model.subjects.dof, 1 - within / between, 0.003)


def test_random_lines_have_the_restricted_likelihoods_optimum():
    t = torch.rand(60, 4)
    y = torch.randn(60, 1) + (1 + 0.7 * torch.randn(60, 1)) * t + 0.2 * torch.randn(60, 4)
    weights = 0.5 + torch.rand(60, 4)
    design, values = torch.stack([1 - t, t], 2).numpy(), y.numpy()[..., None]

    def solved(numbers):
        factor = np.array([[numbers[0], 0], numbers[1:3]])
        shared = design @ factor @ factor.T
        inverse = np.linalg.inv(shared @ design.mT + numbers[3] ** 2 * np.eye(4) / weights.numpy()[:, None])
        information = (design.mT @ inverse @ design).sum(0)
        mean = np.linalg.solve(information, (design.mT @ inverse @ values).sum(0))
        left = values - design @ mean
        deviance = (left.mT @ inverse @ left).sum() - np.linalg.slogdet(inverse)[1].sum()
        return deviance + np.linalg.slogdet(information)[1], mean, mean + shared.mT @ inverse @ left

    best = optimize.minimize(lambda numbers: solved(numbers)[0], [1, 1, 1, 0.3]).x
    model = mixed(LINE, t, y[..., None], 1, weights=weights)
    # The weak prior and the stopping rule are each worth a small part of a standard error.
    close(model.noise / abs(best[3]), 1, 0.01)
    close(model.mean.control_points, solved(best)[1], 0.002)
    close(model.subjects.spline.control_points, solved(best)[2], 0.02)


@over([*BASES, FOREIGN[0], Case("kendall40", bt.Kendall(), (40, 3))])
def test_every_manifold(case):
    t, y, mean, own = cohort(case, 12, 5, 2)
    model, grid = mixed(case.manifold, t, y, 2), torch.linspace(0, 1, 5)
    case.same(model.mean(grid), mean(grid), 0.08)
    case.same(model.subjects.spline(t), own(t), 0.03)
    close(model.noise * geometry_of(case.manifold).dimension(case.shape) ** 0.5, 0.01, 0.003)
    case.same(model.predict(t, y)(grid), model.subjects.spline(grid), 1e-5)
    drawn = case.manifold.dist2(model.subjects.sample(60)(grid), model.subjects.spline(grid)).sqrt()
    close((drawn <= model.subjects.radius(grid, 0.8)).double().mean(), 0.8, 0.06)


@pytest.mark.parametrize("latitude", [0.2, 0.6, 1.2])
def test_closed_curves_have_no_seam(latitude):
    def circles(t, heights):
        return torch.stack([heights.cos() * t.cos(), heights.cos() * t.sin(), heights.sin().expand_as(t)], -1)

    t, heights = 2 * torch.pi * torch.rand(80, 4), latitude + 0.1 * torch.randn(80, 1)
    y = SPHERE.move(circles(t, heights), 0.01)
    model = mixed(bt.Sphere(), t, y, (3,) * 5, closed=True, domain=(0, 2 * torch.pi))
    grid = torch.linspace(0, 2 * torch.pi, 30).expand(80, -1)
    assert bt.Sphere().dist(model.subjects.spline(grid), circles(grid, heights)).mean() < 0.02


def test_ragged_subjects_dates_and_single_visits():
    t, y, _, _ = cohort(SPHERE)
    is_kept, names = (
        torch.rand(30, 4) < torch.tensor([1, 0.7, 0.7, 0.7]),
        np.array([f"s{each:02}" for each in range(30)]),
    )
    dense = mixed(bt.Sphere(), t, y.where(is_kept[..., None], torch.nan), weights=is_kept)
    start, day = np.datetime64("2020-01-01", "ns"), np.timedelta64(86400 * 10**9, "ns")
    dates, order = start + t[is_kept].numpy() * day, np.random.default_rng(0).permutation(int(is_kept.sum()))
    groups = names[is_kept.nonzero()[:, 0]][order]
    ragged = mixed(bt.Sphere(), dates[order], y[is_kept][order], groups=groups, domain=(start, start + day))
    close(ragged.subjects.spline.control_points, dense.subjects.spline.control_points, 1e-6)
    assert list(ragged.subjects.labels) == list(names)

    one = ragged.predict(dates[:1], y[0, :1])
    assert one.batch_shape == ()
    SPHERE.same(one(dates[:1]), y[0, :1], 0.02)
    assert ragged.predict(dates[:3], y[is_kept][:3], ["b", "a", "b"]).batch_shape == (2,)


def test_the_unit_of_the_weights_only_changes_that_of_the_noise():
    t, y, _, _ = cohort(SPHERE)
    plain, heavy = mixed(bt.Sphere(), t, y), mixed(bt.Sphere(), t, y, weights=torch.full_like(t, 100.0))
    close(heavy.subjects.spline.control_points, plain.subjects.spline.control_points, 1e-7)
    close(heavy.noise / plain.noise, 10, 1e-5)


def test_smoothing_is_the_means():
    world, grid = simulations.WORLDS["S²"], simulations.even(21)
    t, y, _ = simulations.Cohort.of(world, 100, 3)
    models = [mixed(world.manifold, t, y, (3,) * 6, smoothing=each) for each in (0, "auto", np.inf)]
    rough, chosen, straight = (world.rms(each.mean(grid), world.place(grid, world.arch(grid))) for each in models)
    assert chosen < 0.8 * min(rough, straight)
    assert 0 < models[1].subjects.smoothing[0] < 1e9
    close(models[2].mean.acceleration(grid), 0, 1e-4)


def test_hubers_loss_resists_outliers():
    t, y, _, own = cohort(SPHERE, 40, 10)
    y[::2, 0] = SPHERE.move(y[::2, 0], 1.0)
    models = mixed(bt.Sphere(), t, y), mixed(bt.Sphere(), t, y, loss="huber", loss_scale=0.02)
    plain, robust = (bt.Sphere().dist(each.subjects.spline(t), own(t)).mean() for each in models)
    assert robust < plain / 2


@pytest.mark.parametrize("spread", [0.0, 0.1])
def test_data_without_noise(spread):
    t, x = torch.rand(20, 6), PLANAR.spline(3).control_points
    own = bt.BezierSpline(PLANAR.manifold, PLANAR.move(x.expand(20, -1, -1, -1), spread), 3)
    model = mixed(PLANAR.manifold, t, own(t))
    PLANAR.same(model.subjects.spline(t), own(t), 1e-5)
    assert model.noise < 1e-5


def test_a_model_keeps_its_dtype_has_modes_and_can_be_copied():
    t, y, _, _ = cohort(SPHERE)
    with torch.inference_mode():
        model = mixed(bt.Sphere(), t.float(), y.float(), domain="each")
    results = model.noise, model.mean(0.5), model.pga().scores, model.subjects.radius(0.5), model.subjects.dof
    assert {each.dtype for each in results} == {torch.float32}
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        close(other.predict(t, y)(t), model.subjects.spline(t), 1e-5)
        close(other.subjects.radius(t), model.subjects.radius(t), 0)


@pytest.mark.filterwarnings("ignore:.*as far from")
@pytest.mark.parametrize("smoothing", [0, 0.1, "auto"])
def test_two_stages_warn_of_close_visits(smoothing):
    t, y, _ = simulations.Cohort.of(simulations.WORLDS["S²"], 30, 5)
    with pytest.warns(bt.UnderdeterminedWarning, match="of 30 subjects.*random_effects"):
        bt.fit_hierarchical(bt.Euclidean(), t, y, 3, domain=(0, 1), smoothing=smoothing)


def test_two_stages_pool_the_noise_and_choose_each_smoothing():
    t = torch.linspace(0, 1, 40)
    y = (6 * t).sin()[:, None] + 0.1 * torch.randn(50, 40, 2)
    model = bt.fit_hierarchical(LINE, t, y, (3,) * 6, domain=(0, 1), smoothing="auto")
    close(model.subjects.smoothing, bt.fit(LINE, t, y, (3,) * 6, smoothing="auto").smoothing, 1e-9)
    close(model.noise, 0.1, 0.005)
    with pytest.raises(ValueError, match="random_effects=True"):
        model.predict(t, y)


@pytest.mark.parametrize("visits", [15, 30])
def test_the_bias_of_automatic_smoothing_stays_out_of_the_mean(visits):
    t = torch.linspace(0, 1, visits)
    truth = 0.5 * (2 * torch.pi * t).sin()[:, None]
    y = truth + 0.05 * torch.randn(300, 1, 8) + 0.15 * torch.randn(300, visits, 8)
    models = (
        bt.fit_hierarchical(LINE, t, y, (3,) * 4, domain=(0, 1), smoothing=each) for each in ("auto", 0, 1e-3, 1e-2)
    )
    chosen, *fixed = ((model.mean(t) - truth).norm() for model in models)
    assert chosen < 1.2 * min(fixed)


@pytest.mark.parametrize("scale", [0.1, 0.067])
def test_hubers_loss_leaves_the_radii_right(scale):
    t = 0.7 * torch.rand(1500, 1) + 0.3 * torch.rand(1500, 3)
    offsets, slopes = 0.25 * torch.randn(2, 1500, 1, 2)
    truth = offsets + slopes * t[..., None]
    model = mixed(LINE, t, truth + 0.05 * torch.randn(1500, 3, 2), 1, loss="huber", loss_scale=scale)
    close(model.noise / 0.05, 1, 0.15)
    close((LINE.dist(model.subjects.spline(t), truth) <= model.subjects.radius(t)).double().mean(), 0.95, 0.03)


def test_beyond_all_samples_nothing_is_known():
    t, y, _, _ = cohort(SPHERE)
    with pytest.warns(bt.UnderdeterminedWarning):
        subjects = mixed(bt.Sphere(), t, y, (3,) * 4, domain=(0, 2)).subjects
    assert subjects.underdetermined.all()
    assert subjects.radius([0.5, 1.7])[0].isinf().tolist() == [False, True]


def test_a_cohort_that_turns_half_way_round_stops_soon_and_fits_better_than_its_start():
    rows = torch.tensor(np.loadtxt(shared_data.path("samples/turning_cohort.csv"), delimiter=",", skiprows=1))
    subjects, t, y = rows[:, 0].long(), rows[:, 1], rows[:, 2:]
    with pytest.warns(bt.ConvergenceWarning):
        model = mixed(bt.Poses(), t, y, groups=subjects)
    start = bt.fit(bt.Poses(), t, y, 3, domain=(0, 1))
    close((start.sse / len(t)).sqrt(), 0.43, 0.005)
    assert model.subjects.iterations.max() < 50
    assert model.subjects.sse.sum() < start.sse / 4
    assert model.mean.dist2(t, y).sum() < 1.1 * start.sse


def test_a_model_that_gets_nowhere_returns_its_best_iterate():
    t, y = torch.rand(12, 3), SPHERE.point(12, 3)
    with pytest.warns(bt.ConvergenceWarning):
        model, start = (
            mixed(bt.Sphere(), t, y, (3, 3)),
            bt.fit(bt.Sphere(), t.flatten(), y.flatten(0, 1), (3, 3), domain=(0, 1)),
        )
    assert model.subjects.iterations.max() < 50
    assert model.subjects.sse.sum() <= start.sse * (1 + 1e-9)


@pytest.mark.parametrize("name", ["S²", "SO(3)"])
def test_one_distant_subject_leaves_the_others_alone(name):
    world, dense = simulations.WORLDS[name], simulations.even(200)
    t, y, _ = simulations.Cohort.of(world, 1000, 3)
    round_them = 1.7 * torch.stack([(6 * dense).cos(), (6 * dense).sin(), 0 * dense], 1)[:, : world.dimension]
    far, groups = world.place(dense, round_them, 0.05 * world.noise(200)), (torch.arange(3200) // 3).clamp_max(1000)
    with pytest.warns(bt.ConvergenceWarning, match=r"1 of 1001 curves \(group 1000\).*without them"):
        model = mixed(world.manifold, torch.cat([t.flatten(), dense]), torch.cat([y.flatten(0, 1), far]), groups=groups)
    alone = mixed(world.manifold, t, y)
    close(model.mean(dense), alone.mean(dense), 0.003)
    close(model.noise / alone.noise, 1, 0.01)
    close(model.subjects.radius(0.5)[:-1].mean() / alone.subjects.radius(0.5).mean(), 1, 0.02)
    assert model.subjects.sse[-1] < alone.mean.dist2(dense, far).sum()

    with pytest.warns(bt.ConvergenceWarning, match=r"1 of 2 curves \(group 1\)"):
        new = alone.predict(torch.cat([t[0], dense]), torch.cat([y[0], far]), (torch.arange(203) >= 3).long())
    close(new[0](dense), alone.predict(t[0], y[0])(dense), 1e-9)
    assert new[1].dist2(dense, far).sum() < alone.mean.dist2(dense, far).sum()


def test_steps_that_overshoot_are_shortened_until_they_converge():
    """In hyperbolic space a full step for a subject that is far from the mean is much too long."""
    world, dense = simulations.World.of(bt.Hyperbolic(), 3), simulations.even(100)
    t, y, _ = simulations.Cohort.of(world, 200, 3)
    far = world.place(dense, torch.tensor([0, 1.7]).expand(100, 2))
    assert mixed(world.manifold, t, y).predict(dense, far).dist2(dense, far).mean() < 0.05**2


def test_too_many_segments_are_refused_at_once():
    t, y, _, _ = cohort(SPHERE)
    with pytest.raises(ValueError, match="202 control points, but the limit for a mixed model of 120 samples is 120"):
        mixed(bt.Sphere(), t, y, (3,) * 100)
    with pytest.raises(ValueError, match="limit of 10000 segments for curves of 30 samples"):
        bt.fit(bt.Sphere(), t[:, 0], y[:, 0], (3,) * 100_000, smoothing="auto")


def test_bad_input_is_named():
    t, y, _, _ = cohort(SPHERE)
    with pytest.raises(ValueError, match="two subjects or more"):
        mixed(bt.Sphere(), t[:1], y[:1])
    with pytest.raises(ValueError, match="one number or 'auto'"):
        mixed(bt.Sphere(), t, y, smoothing=torch.ones(30))
    with pytest.warns(bt.UnderdeterminedWarning, match="one sample of each subject"):
        mixed(bt.Sphere(), t[:, :1], y[:, :1])
    with pytest.raises(ValueError, match=r"\(4,\), but the model's have \(3,\)"):
        mixed(bt.Sphere(), t, y).predict(t[0], torch.eye(4))


def test_a_model_with_too_many_segments_is_not_advised_to_take_more():
    t = torch.rand(20, 3)
    y = bt.Sphere().projx(torch.tensor([1.0, 0, 0]) + 0.1 * torch.randn(20, 3, 3))
    with pytest.warns(UserWarning) as caught:
        bt.fit_hierarchical(bt.Sphere(), t, y, (3,) * 29, domain=(0, 1), random_effects=True)
    failures = [str(each.message) for each in caught if each.category is bt.ConvergenceWarning]
    assert len(failures) == 1 and "60 samples say too little of 60 control points: use fewer segments" in failures[0]
    assert not any("more segments" in str(each.message) for each in caught)
