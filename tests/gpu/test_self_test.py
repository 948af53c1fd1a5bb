"""The self-test of a device's kernels, with the device at hand treated as untested and faults injected."""

import warnings

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from zoo import SPHERE, close

import bezier_torch as bt
from bezier_torch import _self_test
from bezier_torch._ops import extension
from bezier_torch._ops import self_test as self_test_module
from bezier_torch._ops.operator import Operator
from bezier_torch._ops.self_test import self_test
from bezier_torch._support import tracing

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def curve(monkeypatch, device):
    """A function on a device that has not been tried, its argument and its result."""
    points, t = SPHERE.walk(4), torch.rand(5)
    expected = bt.de_casteljau(bt.Sphere(), points, t)
    monkeypatch.setattr(extension, "_TRUSTED", ("meta",))
    monkeypatch.setattr(extension, "_SELF_TESTED", ("cpu", "cuda"))
    monkeypatch.setattr(self_test, "faults", {})
    return lambda x: bt.de_casteljau(bt.Sphere(), x, t), points, expected


def spoil(monkeypatch, operator, change):
    compute = Operator.compute

    def spoilt(self, *arguments):
        result = compute(self, *arguments)
        return change(result) if self._name == operator else result

    monkeypatch.setattr(Operator, "compute", spoilt)


def no_image(_):
    raise RuntimeError("no kernel image is available for execution on the device")


def test_sound_kernels_pass_whatever_the_caller_has_set(curve, device):
    function, points, expected = curve
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast(device), torch.device("meta"):
        close(torch.vmap(function)(points[None])[0], expected, 1e-14)
    assert list(self_test.faults.values()) == [None]
    assert torch.equal(state, torch.get_rng_state())


def test_the_self_test_runs_every_family_of_operators(device):
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        _self_test.run_self_test(torch.device(device))
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    native = {name for name in torch._C._dispatch_get_all_op_names() if "bezier" in name and has_kernel(name, "CPU")}
    # Forward mode has one level for all threads, so the self-test cannot enter it.
    assert {name.split("_")[-1] for name in native - {event.name for event in profile.events()}} == {"pushforward"}


@pytest.mark.parametrize(
    ("operator", "change", "cause"),
    [
        ("spline", no_image, "splines failed with: no kernel image"),
        ("spline_pullback", lambda result: result + 0.01, "splines differ from plain torch by 0.01"),
        ("map_pullback", lambda results: tuple(each * torch.nan for each in results), "maps differ .* by nan"),
        ("sasaki_pullback", no_image, "Sasaki steps failed"),
        ("nearest_quaternion", lambda result: result.flip(1), "matrices differ"),
    ],
)
def test_a_fault_warns_once_and_leaves_the_reference_path(curve, monkeypatch, operator, change, cause):
    function, points, expected = curve
    spoil(monkeypatch, operator, change)
    with pytest.warns(RuntimeWarning, match=f"reference path.*{cause}"):
        close(function(points), expected, 1e-14)
    spoil(monkeypatch, "spline", no_image)
    close(function(points), expected, 1e-14)
    assert bt.build_info().cuda_error is not None


def test_a_lack_of_memory_is_no_verdict(curve, monkeypatch):
    def no_room(_):
        raise torch.OutOfMemoryError

    function, points, expected = curve
    with monkeypatch.context() as during, pytest.raises(torch.OutOfMemoryError):
        spoil(during, "spline", no_room)
        function(points)
    close(function(points), expected, 1e-14)
    assert list(self_test.faults.values()) == [None]


def test_a_first_call_under_compile_is_tried_outside_its_graph(curve, monkeypatch):
    function, points, expected = curve
    spoil(monkeypatch, "spline", no_image)
    torch.compiler.reset()
    with pytest.warns(RuntimeWarning, match="no kernel image"):
        close(torch.compile(function, backend="eager", fullgraph=True)(points), expected, 1e-14)
    torch.compiler.reset()


def test_sound_kernels_pass_under_compile(curve):
    function, points, expected = curve
    torch.compiler.reset()
    close(torch.compile(function, backend="eager", fullgraph=True)(points), expected, 1e-14)
    assert list(self_test.faults.values()) == [None]


def test_a_traced_program_is_tried_when_it_first_runs(curve, monkeypatch):
    function, points, expected = curve
    program = make_fx(function)(points)
    assert self_test.faults == {}
    spoil(monkeypatch, "spline", no_image)
    with pytest.warns(RuntimeWarning, match="no kernel image"):
        close(program(points), expected, 1e-14)


def test_no_self_test_runs_while_a_cuda_graph_is_captured(curve, monkeypatch):
    function, points, _ = curve
    with monkeypatch.context() as during:
        during.setattr(tracing, "is_capturing", lambda: True)
        function(points)
    assert self_test.faults == {}
    function(points)
    assert len(self_test.faults) == 1


def test_kernels_that_did_not_load_warn_without_a_self_test():
    fresh = self_test_module.SelfTest()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [fresh.passes("cuda:1", "they were not built") for _ in range(2)] == [False, False]
    assert [str(each.message).split(": ")[-1] for each in caught] == ["they were not built"]
