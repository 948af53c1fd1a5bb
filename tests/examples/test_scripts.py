"""Runs each example with no arguments, and on the public data."""

import os
import re
import runpy
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest
import shared_data
import torch

EXAMPLES, ATLANTIC = shared_data.ROOT / "examples", "hurricanes/hurdat2-atlantic-2010-2021.txt"
pytestmark = pytest.mark.filterwarnings("ignore::bezier_torch.UnderdeterminedWarning")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        torch.set_default_dtype(torch.float32)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments), "--output", str(tmp_path)])
        with torch.device("cpu"):
            runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        plt.close("all")
        assert plt.imread(tmp_path / f"{name}.png").std() > 0.02
        return capsys.readouterr().out

    return run


def figures(pattern, text):
    return [float(each) for each in re.findall(pattern.replace("#", r"(\d[\d.e-]*\d)"), text)]


@pytest.mark.parametrize(
    ("name", "source", "pattern", "least"),
    [
        ("demo", "embedded", "R²: mean #", 0.99),
        ("hurricanes", "embedded", "peak wind: #", 0.5),
        ("growth", "simulated", "degree 2: R² #", 0.8),
        ("heartbeat", "simulated", "R² #", 0.8),
        ("poses", "simulated", "R² #", 0.999),
        ("walk", "simulated", "R² #", 0.98),
    ],
)
def test_with_no_arguments(run, name, source, pattern, least):
    text = run(name)
    assert source in text
    assert min(figures(pattern, text)) > least


def test_loops_reach_the_solvers_results(run):
    text = run("torch_loops")
    assert figures("# by the loop", text) == pytest.approx(figures("# by fit", text), rel=1e-4)
    assert figures("lies #", text)[0] < 1e-3


def test_the_hurricane_study(run):
    assert figures("peak wind: #", run("hurricanes", shared_data.path(ATLANTIC)))[0] == pytest.approx(0.614, abs=0.01)


def test_a_forecast_beats_persistence(run):
    text = run("forecast", "--steps", 300)
    assert max(figures(r"SplineHead.* #\n", text)[2:]) < figures(r"persistence.* #\n", text)[1]


def test_fusion_finds_the_bias(run):
    text = run("fusion")
    assert re.findall(r"The bias is (.*) rad", text) == ["0.050, -0.030, 0.020"]
    assert figures("fused +#", text)[0] < figures("alone +#", text)[0] / 10


def test_fusion_with_a_real_gyroscope(run):
    slerp, alone, fused = figures("#°", run("fusion", shared_data.path("poses/imu.csv")))
    assert 4 * fused < alone < slerp


def test_forecasts_of_rotations(run):
    text = run("turning", "--steps", 150)
    (straight, spline, _), (_, smooth, rough) = figures("error #", text), figures("jerk #", text)
    assert spline < straight / 2 and smooth < rough


def test_rats_and_apes(run):
    text = run("growth", shared_data.path("landmarks/rats.csv"), "--groups", shared_data.path("landmarks/apes.csv"))
    assert "degree 3: R² 0.8634" in text
    assert "hotelling 32.630, p = 0.001" in text


def test_a_real_heartbeat(run, tmp_path):
    text = run("heartbeat", *shared_data.path("heart").glob("lv_*.obj"), "--frames", 12)
    assert 0.3 < figures("to # ml", text)[0] / figures("from # to", text)[0] < 0.6  # an ordinary ejection fraction
    assert len(list(tmp_path.glob("heartbeat/*.obj"))) == 12


def test_real_poses(run):
    assert figures("R² #", run("poses", shared_data.path("poses/freiburg1_xyz-groundtruth.txt")))[0] > 0.99


def test_a_real_walk(run):
    text = run("walk", shared_data.path("gait/walk.bvh"))
    assert 0.9 < figures("stride of # s", text)[0] < 1.5
    assert figures("R² #", text)[0] > 0.85  # The rest is how the two strides differ.


def test_two_ranks_under_torchrun(run, tmp_path):
    (alone,) = figures("all is #", run("distributed"))
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    command += [
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
        EXAMPLES / "distributed.py",
        "--output",
        tmp_path,
    ]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert figures("of 2 fitted 110 storms.*?all is #", result.stdout) == [alone, alone], result.stderr
