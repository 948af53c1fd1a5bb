"""The package as a guest in a process: importing, threads, interrupts and huge arrays."""

import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from zoo import ROTATIONS, close

import bezier_torch as bt


def python(code):
    result = subprocess.run([sys.executable, "-c", textwrap.dedent(code)], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


def test_importing_is_quiet_and_changes_no_setting():
    result = python("""
        import sys, warnings, torch

        def settings():
            random = torch.get_rng_state().tolist()
            return torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), random, 1e-320 * 0.5

        before = settings()
        warnings.simplefilter("always")
        import bezier_torch

        assert settings() == before and "matplotlib" not in sys.modules
    """)
    assert result.stdout + result.stderr == ""


def test_without_the_extension_one_warning_says_why():
    result = python("""
        import sys, torch
        sys.modules["bezier_torch._C"] = None
        import bezier_torch as bt

        assert bt.build_info().backend == "reference"
        assert bt.fit(bt.SO3(), [0, 1], bt.SO3().random(2, 3, 3), 1).r2 > 0.999
    """)
    assert result.stderr.count("Warning: ") == 1
    assert "could not load its kernels (import of bezier_torch._C halted" in result.stderr


def test_the_kernels_are_the_main_path():
    assert bt.build_info().backend == "native"
    assert bt.build_info().instruction_set == bt.build_info().instruction_sets[0]
    for name, expected in (("native", True), ("reference", False)):
        with bt.backend(name), torch.profiler.profile() as profile:
            ROTATIONS.spline(3)(0.5)
        assert any(event.key == "bezier_torch::spline" for event in profile.key_averages()) == expected
    with pytest.raises(ValueError, match="Choose from"), bt.backend("native", instruction_set="mmx"):
        pass


def test_the_binary_holds_no_path_of_its_build():
    content = Path(sys.modules["bezier_torch._C"].__file__).read_bytes()
    assert all(str(path).encode() not in content for path in (Path(__file__).parents[1], Path(torch.__file__).parent))


def test_concurrent_calls():
    def work(points):
        leaf, t = points.clone().requires_grad_(), torch.linspace(0, 2, 200, device=points.device)
        values = bt.BezierSpline(bt.SO3(), leaf, (3, 3))(t)
        return (
            torch.autograd.grad(values.sum(), leaf)[0]
            + bt.fit(bt.SO3(), t, values.detach(), (3, 3)).spline.control_points
        )

    inputs = ROTATIONS.walk(12, 40, 6)
    with ThreadPoolExecutor(4) as pool:
        close(torch.stack(list(pool.map(work, inputs))), torch.stack(list(map(work, inputs))), 1e-12)


def test_an_interrupt_stops_a_long_fit():
    code = """
        import torch, bezier_torch as bt
        t = torch.linspace(0, 1, 300)
        y = bt.de_casteljau(bt.Sphere(), torch.rand(4, 3), t).expand(3_000_000, -1, -1)
        print(flush=True)
        bt.fit(bt.Sphere(), t, y, 3)
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    with subprocess.Popen([sys.executable, "-c", prelude + textwrap.dedent(code)], **pipes) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=30)[1]  # The fit itself would take minutes.
        finally:
            process.kill()


@pytest.mark.huge
def test_an_output_of_more_than_two_billion_numbers():
    points, t = ROTATIONS.walk(4000, 4).float(), torch.rand(60000).float()
    values = bt.de_casteljau(bt.SO3(), points, t)
    assert values.numel() > 2**31
    close(values[-1], bt.de_casteljau(bt.SO3(), points[-1], t), 1e-6)
    gradient = torch.ops.bezier_torch.curve_pullback(
        values.flatten(2), points.flatten(2), t.expand(4000, -1), None, None, 3, 3
    )
    close(gradient, 0, 0.05)  # The norm of a rotation is constant, up to 60,000 rounding errors.
