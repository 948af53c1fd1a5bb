"""Runs each example with no arguments, and on the public data."""

import os
import re
import runpy
import subprocess
import sys

import growth
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shared_data
import torch
from scipy.spatial.transform import Rotation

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


@pytest.mark.lengthy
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
    assert figures("bends too: p = #", text) == [0.001]
    assert figures("off by # with", text)[0] < figures("and # if nothing", text)[0] / 2


def test_a_change_of_pace_is_no_bend(capsys):
    ends, t = torch.randn(2, 6, 2), torch.linspace(0, 1, 8).repeat(12)
    shapes = growth.SHAPES.projx(
        growth.SHAPES.geodesic(0.2 * t**3, *growth.SHAPES.projx(ends)) + 0.003 * torch.randn(96, 6, 2)
    )
    growth.check_bending(growth.Study(t, shapes, torch.arange(12).repeat_interleave(8)))
    assert figures("p = #", capsys.readouterr().out)[0] > 0.05


def test_what_changes_the_gait(run):
    assert "changes with: volunteer, position." in run("hips")
    assert "changes with: volunteer, sensor, position." in run("hips", shared_data.path("gait/hips.csv"))


@pytest.mark.parametrize("count", [2, 12, 42, 300])
def test_a_car_logged_at_a_low_rate(run, tmp_path, count):
    heading = np.cumsum(np.random.default_rng(0).choice([0, 0, 1.2, -1.2], count))
    rows = np.zeros((count, 3, 4))
    rows[:, :, :3] = Rotation.from_euler("y", heading[:, None]).as_matrix()
    rows[:, :, 3] = 10 * rows[:, :, 2].cumsum(0)
    np.savetxt(tmp_path / "kitti.txt", rows.reshape(-1, 12), "%.6e")
    assert figures("and #°", run("poses", tmp_path / "kitti.txt"))[0] <= 1


def test_a_stray_time_and_a_long_gap_among_poses(run, tmp_path):
    rows = np.loadtxt(shared_data.path("poses/freiburg1_xyz-groundtruth.txt"))[:400]
    rows[7, 0], rows[200:, 0] = 0, rows[200:, 0] + 86400
    np.savetxt(tmp_path / "tum.txt", rows, "%.4f")
    text = run("poses", tmp_path / "tum.txt")
    assert "The time 0 is far from all others" in text
    assert figures("and #°", text)[0] < 0.5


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


@pytest.mark.lengthy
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
