"""The grids that a GPU would get, as the emulated one records them. `make check-sanitizers` builds it and runs this."""

from typing import NamedTuple

import pytest
import torch
from zoo import KERNELS, PLANAR, SKELETON, SPHERE, Case, close, over

import bezier_torch as bt
from bezier_torch import _C


class Launch(NamedTuple):
    kernel: str  # its mangled name
    blocks: int
    threads: int
    has_worked: bool

    @property
    def size(self):
        return self.blocks * self.threads


def launches(call, tolerance=1e-10):
    """Those of a call, as a function of a part of their name. Its result must be that of the CPU's kernels."""
    expected = call()
    with bt.backend("native", instruction_set="emulated-cuda"):
        _C.record_launches(True)
        result = call()
        recorded = [Launch(*row) for row in _C.record_launches(False)]
    close(result, expected, tolerance * max(float(expected.detach().abs().max()), 1))
    return lambda name: [each for each in recorded if name in each.kernel]


def gradient_of(function, points):
    leaf = points.clone().requires_grad_()
    return lambda: torch.autograd.grad(function(leaf).sin().sum(), leaf)[0]


def test_a_long_track_has_its_samples_in_parallel():
    t = torch.linspace(0, 1, 6001)
    y = SPHERE.move(SPHERE.spline(3)(t), 0.01)
    of = launches(lambda: bt.fit(bt.Sphere(), t, y, 3).spline.control_points)
    assert min(each.size for each in of("NormalEquations")) >= 1500
    assert of("TreeReduce")


def test_a_mean_has_its_samples_in_parallel():
    x = SPHERE.cloud(40_003)
    assert min(each.size for each in launches(lambda: bt.frechet_mean(bt.Sphere(), x))("NormalEquations")) >= 10_000


def test_landmarks_are_in_parallel():
    case, t = Case("", bt.Kendall(), (1000, 3)), torch.rand(2, 6) * 2
    spline = case.spline((3, 3), 2)
    y = case.move(spline(t), 0.1)

    def loss(points):
        return case.manifold.dist2(bt.BezierSpline(case.manifold, points, (3, 3))(t), y)

    of = launches(gradient_of(loss, spline.control_points))
    for name, rows in ("CurveKernel", 12), ("MapKernel", 12), ("ProjectPoints", 12), ("Joints", 2), ("AlignPoints", 2):
        assert min(each.size for each in of(name)) >= 32 * rows


@pytest.mark.parametrize(
    ("case", "rows", "kernel", "threads"),
    [
        (SPHERE, 29, "SasakiTangents", 29 * 13),
        (PLANAR, 3, "SasakiTangents", 3 * 41),
        (PLANAR, 6400, "SasakiPullback", 500),
    ],
)
def test_sasaki_gradients_have_their_directions_in_parallel_unless_rows_fill_the_device(case, rows, kernel, threads):
    p, bundle = case.point(rows), bt.TangentBundle(case.manifold)
    x, u = torch.stack([p, case.tangent(p)], 1), torch.stack([case.tangent(p), case.tangent(p)], 1)
    (launch,) = launches(gradient_of(lambda own: bundle.euler_step(own, u, 0.1)[0], x))(kernel)
    assert launch.size >= threads


@pytest.mark.parametrize(("case", "count", "levels"), [(SPHERE, 100, 0), (SPHERE, 40_000, 3), (SKELETON, 1000, 2)])
def test_the_last_reduction_is_a_tree(case, count, levels):
    t = torch.rand(2, count)
    of = launches(gradient_of(lambda points: bt.de_casteljau(case.manifold, points, t), case.walk(2, 2)))
    assert len(of("ReduceTails")) == levels


@pytest.mark.parametrize(
    ("segments", "is_grouped", "is_timely", "sorts"),
    [
        (1, True, False, False),
        (3, True, False, False),
        (30, True, True, False),
        (30, True, False, True),
        (1, False, True, True),
    ],
)
def test_ragged_times_are_sorted_only_if_they_must_be(segments, is_grouped, is_timely, sorts):
    degrees, index, t = (3,) * segments, torch.randint(20, (2500,)), segments * torch.rand(2500)
    index, t = index.sort().values if is_grouped else index, t.sort().values if is_timely else t
    points = SPHERE.spline(degrees, 20).control_points
    of = launches(gradient_of(lambda own: bt.BezierSpline(bt.Sphere(), own, degrees)(t, index=index), points))
    assert {each.has_worked for each in of("SortDigit")} == {sorts}


def test_a_batch_of_small_splines_needs_no_keys():
    t, points = 3 * torch.rand(5, 70), SPHERE.spline((3, 3, 3), 5).control_points
    of = launches(gradient_of(lambda own: bt.BezierSpline(bt.Sphere(), own, (3, 3, 3))(t), points))
    assert of("CurveKernel") and not of("WriteKeys") and not of("SortDigit")


@over([case for case in KERNELS if case.shape in ((3,), (4,), (3, 3))])
@pytest.mark.parametrize(("degrees", "bound"), [(1, 3), (2, 3), (3, 3), (4, 5), (5, 5), ((5, 1, 3), 5), (6, 0)])
def test_low_degrees_take_the_kernels_that_keep_them_in_registers(case, degrees, bound):
    spline = case.spline(degrees, 2, continuity=0).to(torch.float32)
    t = (torch.rand(2, 9) * spline.knots[-1]).float()
    call = gradient_of(lambda own: bt.BezierSpline(case.manifold, own, degrees, continuity=0)(t), spline.control_points)
    kernels = launches(call, 1e-5)("CurveKernel")
    assert [f"Li0ELi{bound}ELb" in each.kernel for each in kernels] == [True, True]


def test_tables_travel_as_arguments():
    degrees, t = (1, 2) * 300, 600 * torch.rand(50)
    spline = SPHERE.spline(degrees, continuity=0)
    assert len(launches(lambda: spline(t))("WriteTable")) == 2
