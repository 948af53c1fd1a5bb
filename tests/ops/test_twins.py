"""Each kernel against its plain-torch twin, on every instruction set. CI runs this file under sanitizers too."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from zoo import CURVED, KERNELS, PLANAR, POSES, PRODUCTS, QUATERNIONS, ROTATIONS, SPATIAL, SPHERE, Case, close, over

import bezier_torch as bt
from bezier_torch._ops.registry import kernel_number
from bezier_torch.bezierfolds.sasaki import shoot_natively

BOTH = torch.float64, torch.float32


def with_kernel(family):
    return [case for case in KERNELS if kernel_number(case.manifold.geometry.kernel, family, case.shape) is not None]


def test_the_registry_lists_the_solvers():
    assert {SPHERE.name, QUATERNIONS.name} <= {case.name for case in with_kernel("shooting")}
    assert {SPHERE.name, QUATERNIONS.name, "sphere7", "circle"} <= {case.name for case in with_kernel("fit")}


def derivatives(function, inputs, directions, cotangents):
    leaves = [each.clone().requires_grad_() for each in inputs]
    value = function(*leaves)
    gradients = torch.autograd.grad(value, leaves, cotangents.to(value), materialize_grads=True)
    return value, *gradients, torch.func.jvp(function, tuple(inputs), tuple(directions))[1]


def rounded(tensors, dtypes):
    """In float64, but exact in the last and narrowest dtype, so that one run of the slow reference serves all."""
    return [each.to(dtypes[-1]).double() for each in tensors]


def kernels(dtypes):
    return itertools.product(dtypes, bt.build_info().instruction_sets)


def check_against_reference(function, inputs, *dtypes):
    """The value and both derivatives. Errors in derivatives are relative, since they are sums over many samples."""
    inputs = rounded(inputs, dtypes)
    *directions, cotangents = [torch.randn_like(x, dtype=dtypes[-1]).double() for x in (*inputs, function(*inputs))]
    with bt.backend("reference"):
        expected = derivatives(function, inputs, directions, cotangents)
    for dtype, name in kernels(dtypes):
        with bt.backend("native", instruction_set=name):
            found = derivatives(function, [x.to(dtype) for x in inputs], [x.to(dtype) for x in directions], cotangents)
        for ours, theirs in zip(found, expected):
            scale = max(float(theirs.detach().abs().max()), 1) if theirs.numel() else 1
            assert ours.dtype == dtype
            close(ours, theirs, scale * (1e-11 if dtype == torch.float64 else 1e-5))


@over(KERNELS + PRODUCTS)
@pytest.mark.parametrize(("degree", "step"), [(0, 0.3), (1, 0.3), (3, 0.0), (3, 0.2), (3, 0.9), (4, 0.3), (6, 0.3)])
def test_curves(case, degree, step):
    # Few landmarks in space, far apart, have alignments so nearly ambiguous that float32 cannot resolve them.
    runs = {step: [torch.float64], 0.6: [torch.float32]} if case is SPATIAL and step > 0.6 else {step: BOTH}
    for length, dtypes in runs.items():
        points = case.walk(3, degree + 1, step=length)
        points = 1.2 * points + 0.01 * step * torch.randn_like(points)  # Both back ends project first.
        inputs = [points, torch.rand(3, 150 if math.prod(case.shape) < 64 else 21)]
        check_against_reference(lambda x, t: bt.de_casteljau(case.manifold, x, t), inputs, *dtypes)


def everything(manifold, targets, index=None, **options):
    """All that a spline's operators give, in one tensor."""

    def evaluate(points, t):
        spline = bt.BezierSpline(manifold, points, **options)
        results = (*spline.derivatives(t, index=index), spline.dist2(t, targets.to(points), index=index))
        return torch.cat([each.flatten() for each in results])

    return evaluate


def check_gradients(function, inputs, *dtypes, time_ulps=0.0):
    """As `check_against_reference`, without forward mode, in which the kernels have only the points."""
    inputs = rounded(inputs, dtypes)

    def results(dtype):
        leaves = [each.to(dtype).clone().requires_grad_() for each in inputs]
        value = function(*leaves)
        seeds = torch.randn(value.shape, generator=torch.Generator(value.device).manual_seed(0)).to(value)
        return value, *torch.autograd.grad(value, leaves, seeds, materialize_grads=True)

    with bt.backend("reference"):
        expected = results(torch.float64)
    for dtype, name in kernels(dtypes):
        with bt.backend("native", instruction_set=name):
            found = results(dtype)
        for place, (ours, theirs) in enumerate(zip(found, expected)):
            tolerance = max(float(theirs.detach().abs().max()), 1) * (1e-11 if dtype == torch.float64 else 2e-5)
            close(ours, theirs, max(tolerance, time_ulps * torch.finfo(dtype).eps) if place == 2 else tolerance)


@over(KERNELS + PRODUCTS)
@pytest.mark.parametrize(
    ("options", "step"),
    [
        ({"degrees": 3}, 0.0),
        ({"degrees": 2}, 0.7),
        ({"degrees": (3, 3, 3), "closed": True}, 0.2),
        ({"degrees": (2, 3, 1), "closed": True, "knots": [0.0, 1.1, 2.2, 3.0]}, 0.1),
        ({"degrees": (5, 6), "continuity": 2, "knots": [0, 2, 3]}, 0.05),
    ],
    ids=["still", "wide", "closed", "chained", "twice"],
)
def test_derivatives_and_distances(case, options, step):
    spline = case.spline(batch=(2,), step=step, **options)
    t = (torch.rand(2, 21) * spline.knots[-1]).sort().values
    # The acceleration's gradient in time sums a third difference of the control points over all coordinates, so it
    # has their rounding errors times 8 k (k - 1) (k - 2).
    rounding = float(spline.control_points.abs().max()) / 2
    ulps = 8 * math.perm(max(spline.degrees), 3) * math.prod(case.shape) ** 0.5 * rounding
    function = everything(case.manifold, case.move(spline(t), 0.2), **options)
    check_gradients(function, [spline.control_points, t], *BOTH, time_ulps=ulps)


@pytest.mark.parametrize("shape", [(21, 2), (20, 3)])
@pytest.mark.parametrize(("degrees", "step"), [((3,), 0.0), ((3,), 0.5), ((2, 5), 0.3)])
def test_many_landmarks_at_many_times(shape, degrees, step):
    case = Case("", bt.Kendall(), shape)
    spline, t = case.spline(degrees, 2, step=step, continuity=0), len(degrees) * torch.rand(2, 75).sort().values
    inputs = [1.2 * spline.control_points + 0.1, t]
    check_against_reference(lambda x, t: bt.BezierSpline(bt.Kendall(), x, degrees, continuity=0)(t), inputs, *BOTH)
    check_gradients(everything(bt.Kendall(), case.move(spline(t), 0.2), degrees=degrees, continuity=0), inputs, *BOTH)


@pytest.mark.parametrize(("shape", "dtype"), [((131, 2), torch.float32), ((97, 3), torch.float64)])
@pytest.mark.parametrize("options", [{"degrees": (3, 2), "closed": True}, {"degrees": (5, 5), "continuity": 2}])
def test_shapes_that_a_team_of_threads_shares(shape, dtype, options):
    case = Case("", bt.Kendall(), shape)
    spline, t = case.spline(batch=(2,), step=0.1, **options), torch.tensor([0.3, 1.2, 1.9])
    inputs = [1.2 * spline.control_points + 0.1, t]
    check_against_reference(lambda x, t: bt.BezierSpline(case.manifold, x, **options)(t), inputs, dtype)
    check_gradients(everything(case.manifold, case.move(spline(t), 0.2), **options), inputs, dtype)


@over(KERNELS + PRODUCTS)
@pytest.mark.parametrize(
    "options", [{"degrees": (3, 2), "knots": [0, 0.8, 2]}, {"degrees": (5,), "continuity": 2, "closed": True}]
)
def test_dependent_points_in_forward_mode(case, options):
    points = case.spline(batch=(2,), step=0.1, **options).control_points
    inputs = [points, 2 * torch.rand(9)]
    check_against_reference(lambda x, t: bt.BezierSpline(case.manifold, x, **options)(t), inputs, torch.float64)


MAPS = {
    "projx": "x",
    "proju": "xe",
    "egrad2rgrad": "xe",
    "inner": "xuv",
    "dist2": "xy",
    "logmap": "xy",
    "expmap": "xu",
    "retr": "xe",
    "expmap_transp": "xuv",
    "retr_transp": "xue",
    "transp": "xyv",
}


@over([*CURVED, *PRODUCTS, Case("kendall97", bt.Kendall(), (97, 3))])
@pytest.mark.parametrize("length", [0.0, 0.7])
def test_maps(case, dtype, length):
    """Gradients are compared in all directions, also in those that leave the manifold."""
    x = case.point(19)
    given = {"x": x, "u": case.tangent(x, length), "v": case.tangent(x), "e": 0.1 * torch.randn_like(x)}
    given["y"] = case.manifold.expmap(x, given["u"])
    for name, letters in MAPS.items():

        def function(*arguments, name=name):
            result = getattr(case.manifold, name)(*arguments)
            return result if isinstance(result, torch.Tensor) else torch.stack(result)

        check_gradients(function, [given[letter] for letter in letters], dtype)


@over(CURVED + PRODUCTS)
def test_maps_are_those_of_the_geometry_itself(case):
    """The operators know a product by its description alone, and so do their twins."""
    x, manifold, space = case.point(5), case.manifold, case.manifold.geometry
    y, e = case.move(x, 0.5), torch.randn_like(x)
    close(manifold.dist2(x, y[0]), space.dist2(x, y[0]), 1e-12)
    close(manifold.egrad2rgrad(x, e), space.gradient(x, e), 1e-11)
    close(manifold.logmap(x[:, None], y), space.log(x[:, None], y), 1e-11)


@pytest.mark.parametrize("shape", [(3,), (6,)])
def test_maps_near_antipodes_and_far_off_the_sphere(dtype, shape):
    case = Case("", bt.Sphere(), shape)
    x = case.point(9)
    for y in (case.move(x, 2.9), 40 * case.move(x, 2.0)):
        check_gradients(bt.Sphere().dist2, [x, y], dtype)
        check_gradients(bt.Sphere().logmap, [x, y], dtype)
    close(bt.Sphere().expmap(x, bt.Sphere().logmap(x, -x)), -x, 1e-12)


@over(with_kernel("shooting"))
def test_sasaki_logarithms(case, instruction_set):
    p, bundle = case.point(19), bt.TangentBundle(case.manifold)
    x, u = torch.stack([p, case.tangent(p, 0.8)], 1), torch.stack([case.tangent(p), case.tangent(p, 0.7)], 1)
    if isinstance(case.manifold, bt.Kendall):  # Its curvature is 4 or more, and the kernel takes a single shot.
        x[:, 1], u = 0.4 * x[:, 1], 0.4 * u
    q, z = bundle.expmap(x, u).unbind(1)
    target = torch.stack([case.manifold.logmap(p, q), case.manifold.transp(q, p, z) - x[:, 1]], 1)
    velocities, misses = shoot_natively(case.manifold.geometry, x, target, target)
    close(velocities, u, 1e-9)
    close(misses, 0, 1e-12)


def test_the_guard_against_collinear_shapes_costs_others_no_digits(backend):
    stretched = SPATIAL.manifold.projx(torch.randn(200, 20, 3) * torch.tensor([1.0, 0.1, 0.1])).float()
    spin = torch.linalg.cross(stretched, torch.tensor([1.0, 0, 0]).float().expand_as(stretched))
    close(SPATIAL.manifold.proju(stretched, spin).norm(dim=(1, 2)) / spin.norm(dim=(1, 2)), 0, 1e-6)


@over([SPHERE, QUATERNIONS])
def test_wide_legs(case, dtype):
    points = case.walk(4, 4, step=2.6)
    check_against_reference(lambda x, t: bt.de_casteljau(case.manifold, x, t), [points, torch.rand(4, 33)], dtype)


@over(KERNELS + PRODUCTS[:3] + PRODUCTS[-2:-1])
@given(
    degrees=st.sampled_from([(3,), (3, 3, 3), (2, 4, 3), (1, 2), (5,)]),
    curves=st.integers(1, 19),
    count=st.sampled_from([0, 1, 3, 9, 16, 37, 300]),
    kind=st.sampled_from(["shared", "own", "strided", "ragged", "shuffled"]),
    is_sorted=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_splines_of_any_shape(case, degrees, curves, count, kind, is_sorted, dtype):
    torch.manual_seed(count + curves)
    # The reference is slow on much data, and many times or copies fill the lanes too.
    curves = min(curves, 200 // math.prod(case.shape), 2 if count == 300 else curves)
    points = case.spline(degrees, curves, continuity=0).control_points
    t = torch.rand(*((curves, 2 * count) if kind in ("own", "strided") else (count,))) * (len(degrees) + 0.2) - 0.1
    t = t.sort().values if is_sorted else t
    index = torch.randint(curves, (count,)) if kind in ("ragged", "shuffled") else None
    index = index.sort().values if kind == "ragged" else index

    def evaluate(points, t):
        if kind == "strided":
            points, t = points.transpose(0, -1).contiguous().transpose(0, -1), t[:, ::2]
        return bt.BezierSpline(case.manifold, points, degrees, continuity=0)(t, index=index)

    check_against_reference(evaluate, [points, t], dtype)


@over([SPHERE, ROTATIONS, POSES, PLANAR])
@pytest.mark.parametrize(("curves", "count", "degrees"), [(300, 1, 3), (70, 3, (2, 3)), (35, 19, 3), (19, 40, (3, 3))])
def test_many_curves_at_a_few_times(case, curves, count, degrees):
    """Their samples are pooled or go abreast. One wide leg takes its tile off the series."""
    options = {"degrees": degrees, "continuity": 0}
    spline = case.spline(batch=(curves,), **options)
    spline.control_points[9, 1] = case.move(spline.control_points[9, 0], 2.0 if case is SPHERE else 0.6)
    t = (torch.arange(count) + torch.rand(curves, count)) / count * spline.knots[-1]
    inputs = [spline.control_points, t]
    check_against_reference(lambda x, t: bt.BezierSpline(case.manifold, x, **options)(t), inputs, *BOTH)
    check_gradients(everything(case.manifold, case.move(spline(t), 0.2), **options), inputs, *BOTH)


@over(CURVED)
@pytest.mark.parametrize(("rows", "steps"), [(1, 1), (37, 3), (5, 0)])
def test_sasaki_steps(case, dtype, rows, steps):
    p = case.point(rows)
    x, u = torch.stack([p, case.tangent(p, 0.5)], 1), torch.stack([case.tangent(p), case.tangent(p, 0.7)], 1)
    bundle = bt.TangentBundle(case.manifold)

    def step(x, u, length):
        return torch.stack(bundle.euler_step(x, u, length, steps=steps))

    check_against_reference(step, [x, u, 0.2 * torch.rand(rows if rows > 5 else ())], dtype)


@pytest.mark.parametrize("size", [2, 3])
def test_matrix_logarithms(dtype, size):
    spd = bt.SPD()
    x = torch.cat([spd.random(40, size, size), torch.eye(size)[None]]).as_subclass(torch.Tensor)
    check_against_reference(lambda x, y: spd.logmap(x, y), [x, x.flip(0)], dtype)


@over(with_kernel("fit"))
@pytest.mark.parametrize(
    "options",
    [
        {"degrees": 2},
        {"degrees": (3, 3)},
        {"degrees": (4, 3), "knots": [0, 0.4, 1], "smoothing": 0.01},
        {"degrees": (1, 2), "continuity": 0},
        {"degrees": (3, 3, 3), "closed": True, "domain": (0, 1.2)},
        {"degrees": 0},
        {"degrees": 7, "smoothing": 1e-4},
        {"degrees": (5, 6), "continuity": 2, "knots": [0, 0.45, 1], "smoothing": 1e-3},
        {"degrees": (3, 3), "loss": "huber", "loss_scale": 0.04, "smoothing": 1e-3},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_fits(case, options):
    """The slow reference gets three curves, and the kernels enough copies of them to fill their lanes."""
    t, copies = torch.rand(3, 40), torch.arange(11) % 3
    y, weights = case.move(case.spline(3, 3)(t), 0.05), torch.rand(3, 40) * (torch.rand(3, 40) > 0.2)
    with bt.backend("reference"):
        expected = bt.fit(case.manifold, t, y, weights=weights, **options)
    for name in bt.build_info().instruction_sets:
        with bt.backend("native", instruction_set=name):
            result = bt.fit(case.manifold, t[copies], y[copies], weights=weights[copies], **options)
        close(result.spline.control_points, expected.spline.control_points[copies], 1e-9)
        close(torch.stack([result.sse, result.r2]), torch.stack([expected.sse, expected.r2])[:, copies], 1e-10)


@over([SPHERE, QUATERNIONS])
def test_fits_with_wide_and_vanishing_legs(case, instruction_set):
    points, t = case.walk(5, 4, step=2.2)[:, [0, 1, 1, 2, 3]], torch.linspace(0, 1, 60)
    result = bt.fit(case.manifold, t, bt.de_casteljau(case.manifold, points, t), 4)
    case.same(result.spline.control_points, points, 1e-9)
