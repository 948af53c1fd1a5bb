"""Each tensor argument of each public call gets its right gradient, or a warning says that it gets none."""

import warnings

import geoopt
import pytest
import torch
from torch.autograd import forward_ad
from zoo import (
    AFFINE,
    BEZIERFOLDS,
    FACES,
    FLAT,
    FOREIGN,
    MATRICES,
    PLANAR,
    SEVENS,
    SKELETON,
    SPHERE,
    VERTICES,
    close,
    over,
)

import bezier_torch as bt

SOME = [FLAT, SPHERE, SEVENS, PLANAR, MATRICES, AFFINE, SKELETON, FOREIGN[0]]


def flat(result):
    """Returns all numbers of a result as one vector. A spline gives its points at fixed times, and its knots."""
    if isinstance(result, bt.SplineFitResult):
        result = result.spline, result.sse, result.r2
    if isinstance(result, bt.BezierSpline):
        result = result(torch.tensor([0.13, 0.57, 0.91])), result.knots
    return result.flatten() if torch.is_tensor(result) else torch.cat([flat(each) for each in result])


def check(call, step=1e-6, tolerance=2e-6, **arguments):
    """Holds the gradient in each argument alone against a central difference, along a random direction."""
    seed = torch.randn_like(flat(call(**arguments)))

    def loss(name, value):
        return flat(call(**arguments | {name: value})) @ seed

    for name, value in arguments.items():
        leaf, direction = value.clone().requires_grad_(), torch.randn_like(value)
        (gradient,) = torch.autograd.grad(loss(name, leaf), leaf)
        slope = (loss(name, value + step * direction) - loss(name, value - step * direction)) / (2 * step)
        assert abs((gradient * direction).sum() - slope) <= tolerance * (1 + abs(slope)), name


def track(case, count=14, noise=0.03):
    t = (torch.arange(count) + 0.5 * torch.rand(count)) / count
    return t, case.move(case.spline(3)(t), noise)


@pytest.mark.parametrize("kind", ["interpolate", "hermite", "fit"])
def test_a_shift_of_all_times_changes_nothing(kind):
    shift, keys = torch.zeros((), requires_grad=True), torch.tensor([[0.0], [1.0], [2.0]])
    t = torch.arange(3.0) + shift
    spline = {
        "interpolate": lambda: bt.interpolate(bt.Euclidean(), t, keys),
        "hermite": lambda: bt.hermite(bt.Euclidean(), t, keys, torch.ones(3, 1)),
        "fit": lambda: bt.fit(bt.Euclidean(), t, keys, 2).spline,
    }[kind]()
    close(torch.autograd.grad(spline(0.5 + shift), shift, retain_graph=True)[0], 0, 1e-12)
    close(torch.autograd.grad(spline(0.5), shift)[0], -1, 1e-12)


@over(SOME)
def test_fit(case):
    t, y = track(case)

    def fitted(t, y, weights, smoothing):
        return bt.fit(case.manifold, t, case.manifold.projx(y), (3, 2), weights=weights, smoothing=smoothing)

    check(fitted, t=t, y=y, weights=1 + torch.rand(14), smoothing=torch.tensor(0.01))


@over([FLAT, SPHERE, SEVENS])
@pytest.mark.parametrize("knots", [[0, 0.5, 1], [-0.1, 0.3, 1.1]], ids=["even", "uneven"])
@pytest.mark.parametrize(
    "options",
    [{}, {"smoothing": 0.01}, {"closed": True}, {"loss": "huber", "loss_scale": 0.02}, {"continuity": 0}],
    ids=str,
)
def test_fit_in_its_knots_and_its_domain(case, knots, options):
    (t, y), knots = track(case, 20), torch.tensor(knots, dtype=torch.float64)
    check(lambda t, knots: bt.fit(case.manifold, t, y, (3, 3), knots=knots, **options), t=t, knots=knots)
    check(lambda a, b: bt.fit(case.manifold, t, y, (3, 3), domain=(a, b), **options), a=knots[0], b=knots[2])


@over([FLAT, SPHERE])
def test_fit_with_fixed_ends_ragged_curves_and_free_points(case):
    manifold, (t, y), groups = case.manifold, track(case, 24), torch.arange(24) % 2

    def pinned(t, x, velocity):
        x = manifold.projx(x)
        return bt.fit(manifold, t, y, (3, 3), start=(x, manifold.proju(x, velocity)), end=(x,))

    check(pinned, t=t, x=y[0], velocity=case.tangent(y[0], 0.3))
    check(lambda t, own: bt.fit(manifold, t, y, 3, groups=groups, smoothing=own), t=t, own=torch.tensor([0.1, 0.01]))
    gap, knots = (t < 0.3) | (t > 0.7), torch.tensor([0, 0.31, 0.45, 0.69, 1])
    with pytest.warns(bt.UnderdeterminedWarning):
        # The gradient is that of a fit with a faint penalty, which stands for the choice among equal fits.
        check(lambda t, knots: bt.fit(manifold, t, y[gap], (3,) * 4, knots=knots), 1e-5, 1e-3, t=t[gap], knots=knots)


def test_smoothing_at_its_limits():
    (t, y), zero = track(SPHERE), torch.zeros((), requires_grad=True)

    def total(smoothing):
        return flat(bt.fit(bt.Sphere(), t, y, 3, smoothing=smoothing)).sum()

    close(torch.autograd.grad(total(zero), zero)[0] * 1e-8 / (total(1e-8) - total(0.0)), 1, 1e-3)
    knots = torch.tensor([0, 0.3, 1])
    check(
        lambda t, knots: bt.fit(bt.Sphere(), t, y, (3, 3), knots=knots, smoothing=torch.inf),
        1e-4,
        1e-4,
        t=t,
        knots=knots,
    )


@over(SOME)
@pytest.mark.parametrize("continuity", [1, 2])
def test_interpolate(case, continuity):
    manifold, (t, y) = case.manifold, track(case, 5)
    check(lambda t, y: bt.interpolate(manifold, t, manifold.projx(y), continuity=continuity), t=t, y=y)

    def periodic(t, ends):
        return bt.interpolate(
            manifold, t, torch.stack([y, y.flip(0)]), closed=True, domain=(0, ends), continuity=continuity
        )

    check(
        lambda **own: (lambda spline: spline(torch.tensor([0.1, 0.99])))(periodic(**own)),
        t=t,
        ends=torch.full((2,), 1.2),
    )


@over(SOME)
def test_hermite(case):
    manifold, (t, y) = case.manifold, track(case, 4)

    def through(t, y, velocities, accelerations):
        y = manifold.projx(y)
        return bt.hermite(manifold, t, y, manifold.proju(y, velocities), manifold.proju(y, accelerations))

    check(through, t=t, y=y, velocities=case.tangent(y, 0.5), accelerations=case.tangent(y))


@over([SPHERE, SEVENS, PLANAR])
@pytest.mark.parametrize("ends", [(0.2, 1.7), (0.0, 1.5), (2.0, 0.5), (0.7, 0.7)], ids=str)
def test_along_a_spline(case, ends):
    """The ends lie between the borders of the transport's pieces, on them, and on each other."""
    manifold, points, (t0, t1) = case.manifold, case.walk(6), torch.tensor(ends)
    y = case.move(bt.BezierSpline(manifold, points, (3, 3))(t0), 0.1)

    def along(points, knots, t0, t1, y):
        spline, y = bt.BezierSpline(manifold, points, (3, 3), knots=knots), manifold.projx(y)
        carried = spline.transport(manifold.logmap(spline(t0), y), t0, t1)
        return carried, bt.normalize(spline, t0, y, t1), spline.length(), *spline.segments(), spline.dist2(t1, y)

    check(along, 1e-6, 2e-5, points=points, knots=torch.arange(3.0), t0=t0, t1=t1, y=y)


@pytest.mark.parametrize("metric", ["sasaki", pytest.param("integral", marks=pytest.mark.lengthy)])
def test_the_mean_of_a_hierarchical_model(metric):
    t, y = (torch.stack(each) for each in zip(*[track(SPHERE, 10, 0.01)] * 3))

    def mean(t, y, weights, end):
        options = {"weights": weights, "domain": (0, end), "metric": metric}
        return bt.fit_hierarchical(bt.Sphere(), t, bt.Sphere().projx(y), 3, **options).mean

    check(mean, t=t, y=SPHERE.move(y, 0.05), weights=1 + torch.rand(3, 10), end=torch.tensor(1.0))


def test_motion_modes_coordinates_and_lists_of_tensors():
    def sensors(points, t, knots, gravity):
        path = bt.BezierSpline(bt.Poses(), points, (3, 3), knots=[0, knots[0], knots[1]])
        turn = [
            each(path, t, scalar_first=False) for each in (bt.motion.angular_velocity, bt.motion.angular_acceleration)
        ]
        return *turn, bt.motion.specific_force(path, t, gravity=(0, 0, gravity), scalar_first=False)

    check(sensors, points=SEVENS.walk(6), t=torch.rand(5), knots=torch.tensor([0.4, 1]), gravity=torch.tensor(-9.8))
    modes = bt.pga(bt.Sphere(), x := SPHERE.cloud(9))
    check(lambda x, z: (modes.transform(bt.Sphere().projx(x)), modes.inverse_transform(z)), x=x, z=modes.scores)
    check(lambda a, b: bt.io.to_latlon(bt.io.from_latlon(a, b) + 0.1), a=50 * torch.rand(4), b=50 * torch.rand(4))


CONSTANTS = {
    "rotation_weight": lambda one: bt.SE3(rotation_weight=one),
    "rotation_weight of poses": lambda one: bt.Poses(one),
    "weights": lambda one: bt.Power(bt.Sphere(), 2, one * torch.ones(2)),
    "weights of factors": lambda one: bt.Product((bt.Sphere(), 3), (bt.Euclidean(), 2), weights=[one, 2.0]),
    "vertices": lambda one: bt.DifferentialCoordinates(one * torch.tensor(VERTICES), FACES),
    "stretch_weight": lambda one: bt.DifferentialCoordinates(VERTICES, FACES, stretch_weight=one),
    "loss_scale": lambda one: bt.fit(bt.Sphere(), *track(SPHERE), 2, loss="huber", loss_scale=one),
    "anchor": lambda one: bt.nn.SplineHead(2, bt.Euclidean(), 1, 3, anchor=one[None]),
    "knots": lambda one: bt.nn.SplineHead(2, bt.Euclidean(), 1, 3, knots=[0, one]),
    "knots of a copy": lambda one: bt.nn.LearnableSpline(SPHERE.spline(3, knots=[0, one])),
}


@pytest.mark.parametrize("name", CONSTANTS)
def test_an_argument_that_is_taken_as_a_constant_warns(name):
    with pytest.warns(UserWarning, match=f"^{name.split()[0]} requires a gradient, but gets none"):
        CONSTANTS[name](torch.ones((), requires_grad=True))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        CONSTANTS[name](torch.ones(()))


@pytest.mark.parametrize(
    "call",
    [
        lambda ball, t, y: bt.fit(ball, t, y, 2),
        lambda ball, t, y: bt.frechet_mean(ball, y),
        lambda ball, t, y: bt.interpolate(ball, t, y),
        lambda ball, t, y: bt.TangentBundle(ball),
        lambda ball, t, y: bt.IntegralBezierfold(ball, 3),
    ],
)
def test_a_learnable_curvature_warns_in_iterations(call):
    with pytest.warns(UserWarning, match="parameter isp_c requires a gradient"):
        call(geoopt.PoincareBall(learnable=True), *track(FOREIGN[0], 6))


ITERATIONS = {
    "fit": lambda case, t, y, weights: bt.fit(case.manifold, t, y, 2, weights=weights).spline.control_points,
    "mean": lambda case, t, y, weights: bt.frechet_mean(case.manifold, y, weights),
    "interpolate": lambda case, t, y, weights: bt.interpolate(case.manifold, t * weights, y).control_points,
}


@over([FLAT, SPHERE])
@pytest.mark.parametrize("name", ITERATIONS)
def test_a_second_derivative_of_an_iteration_is_never_silently_left_out(case, name):
    t, y = track(case, 6)
    with warnings.catch_warnings(), pytest.raises((RuntimeError, UserWarning), match="twice|no second derivative"):
        warnings.simplefilter("error")
        torch.autograd.functional.hessian(lambda weights: ITERATIONS[name](case, t, y, weights).sum(), 1 + t)


@over([FLAT, SPHERE, PLANAR])
@pytest.mark.parametrize("name", ITERATIONS)
@pytest.mark.parametrize("varied", range(3), ids=["t", "y", "weights"])
def test_forward_mode_through_an_iteration_is_right_or_refused(case, name, varied):
    arguments = [t := torch.linspace(0, 1, 4), y := case.walk(4, step=0.05), 1 + t]
    direction = case.tangent(y) if varied == 1 else torch.randn(4)

    def result(value):
        return ITERATIONS[name](case, *arguments[:varied], value, *arguments[varied + 1 :])

    with forward_ad.dual_level():
        dual = forward_ad.make_dual(arguments[varied], direction)
        if name != "mean" or varied > (case is FLAT):
            with pytest.raises(NotImplementedError, match="no forward-mode derivative"):
                result(dual)
            return
        tangent = forward_ad.unpack_dual(result(dual)).tangent
    slope = (result(arguments[varied] + 1e-6 * direction) - result(arguments[varied] - 1e-6 * direction)) / 2e-6
    close(0 if tangent is None else tangent, slope, 1e-8)


@over([BEZIERFOLDS[0], BEZIERFOLDS[2]])
def test_forward_mode_through_a_bezierfolds_logarithm_is_refused(case):
    x, y = case.walk(2, step=0.1)
    with pytest.raises(NotImplementedError, match="no forward-mode derivative"):
        torch.func.jvp(lambda end: case.manifold.logmap(x, end), (y,), (case.tangent(y),))
