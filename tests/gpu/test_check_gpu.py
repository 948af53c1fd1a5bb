"""`make check-gpu`, rehearsed."""

import contextlib
from types import SimpleNamespace

import captured_steps
import check_gpu
import pytest
import torch
from zoo import close

import bezier_torch as bt


@pytest.mark.lengthy
def test_a_failed_step_is_reported_and_the_others_still_run(tmp_path, device):
    (tmp_path / "test_it.py").write_text("def test_it():\n    assert 1 + 1 == 3\n")
    arguments = ["--device", device, "--tests", str(tmp_path), "--groups", "bandwidth", "--output", str(tmp_path)]
    with pytest.raises(SystemExit, match=r"^Failed: Tests\.$"):
        check_gpu.main(arguments)
    report = (tmp_path / "gpu.md").read_text(encoding="utf-8")
    assert report.count("| passed |") == 3
    for part in ("| Tests | **failed** |", "1 + 1", "| Kendall 1,000×3 |", "GB/s of a copy"):
        assert part in report
    assert ("No GPU" in report) == (device == "cpu")


def test_a_step_that_hangs_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(check_gpu, "PATIENCE", 2)
    outcome = check_gpu.run(
        "It", "cpu", tmp_path / "log", ["-c", "import time; print('so far'); time.sleep(60)"], False
    )
    assert not outcome.has_passed
    assert "so far" in outcome.text


def test_without_a_gpu_it_says_so(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="finds no GPU"):
        check_gpu.main([])


@pytest.mark.lengthy
def test_a_failed_self_test_ends_the_report(tmp_path, monkeypatch):
    gpu = SimpleNamespace(name="Tesla T4", major=7, minor=5, total_memory=16e9)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: gpu)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(SystemExit, match="Failed: The kernels' self-test"):
        check_gpu.main(["--output", str(tmp_path)])
    report = (tmp_path / "gpu.md").read_text(encoding="utf-8")
    assert "Tesla T4, sm_75, 16 GB" in report
    assert "Benchmarks" not in report


def test_a_replay_that_ignores_its_inputs_is_noticed(monkeypatch, device):
    monkeypatch.setattr(captured_steps, "capture", lambda step, inputs: lambda *_: step(*inputs))
    assert captured_steps.miss(bt.Sphere(), (3,), torch.device(device)) > 1e-2


def test_a_read_breaks_the_capture():
    with pytest.raises(RuntimeError, match="reads values"):
        captured_steps.capture(lambda x: (x * x.sum().item(),), [torch.ones(2, device="cpu")])


def test_a_cuda_graph_is_warmed_up_captured_and_fed_in_place(monkeypatch):
    class OnGpu(torch.Tensor):
        is_cuda = True

    events, given = [], torch.zeros(2).as_subclass(OnGpu)
    stream = SimpleNamespace(wait_stream=lambda _: events.append("wait"))
    for name, stand_in in {
        "Stream": lambda: stream,
        "current_stream": lambda: stream,
        "stream": contextlib.nullcontext,
        "CUDAGraph": lambda: SimpleNamespace(replay=lambda: events.append("replay")),
        "graph": lambda _: contextlib.nullcontext(events.append("capture")),
    }.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    replay = captured_steps.capture(lambda x: events.append("step") or (x,), [given])
    close(replay(torch.ones(2))[0], 1, 0)
    assert events == ["wait", "step", "wait", "capture", "step", "replay"]
