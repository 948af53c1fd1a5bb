"""Fits of public data, against the figures of an independent NumPy and SciPy implementation."""

import math

import numpy as np
import pandas as pd
import pytest
import shared_data
import torch
from scipy.spatial.transform import Rotation
from zoo import array, close

import bezier_torch as bt


def test_storms(backend):
    (tracks, steps), expected = shared_data.storms(), pd.read_csv(shared_data.path("hurricanes/reference-fits.csv"))
    with pytest.warns(bt.UnderdeterminedWarning):
        result = bt.fit(bt.Sphere(), steps, tracks.points, (3, 3), groups=tracks.groups)
    assert tracks.ids == list(expected.storm)
    assert (array(result.sse) <= expected.sse * (1 + 1e-6) + 1e-12).all()
    close(result.r2, expected.r2, 1e-8)
    assert list(expected.storm[array(result.underdetermined) > 0]) == ["AL082013", "AL112018", "AL032019"]


@pytest.mark.parametrize(
    ("name", "time", "expected"),
    [
        ("rats", lambda table: table.age_days, {1: 0.625820, 2: 0.793392, 3: 0.847465}),
        ("rats", lambda table: np.log(table.age_days), {1: 0.787976, 2: 0.838805, 3: 0.863394}),
        ("dna", lambda table: table.frame, {1: 0.377418, 3: 0.531247}),
    ],
)
def test_landmarks(name, time, expected):
    table, landmarks = shared_data.landmarks(name)
    for degree, r2 in expected.items():
        close(bt.fit(bt.Kendall(), time(table), landmarks, degree).r2, r2, 1e-6)


def test_rotations_as_matrices_and_as_quaternions():
    t, quaternions, poses = shared_data.poses("freiburg1_xyz-groundtruth")
    matrices = bt.fit(bt.SO3(), t, poses[:, :3, :3], (3,) * 20)
    close(torch.stack([matrices.sse, matrices.r2]), [2.126952355, 0.95849612], 1e-8)
    signed = bt.fit(bt.UnitQuaternions(), t, quaternions * array(torch.randn(len(t), 1).sign()), (3,) * 20)
    close(Rotation.from_quat(array(signed.spline(t))).as_matrix(), matrices.spline(t), 1e-9)


def test_a_long_recording_with_gaps():
    t, _, poses = shared_data.poses("fr2_desk_groundtruth")
    smooth, grid = bt.fit(bt.SE3(), t, poses, (3,) * 500, smoothing=0.01), np.linspace(t[0], t[-1], 20000)
    assert len(t) == 20957
    assert not smooth.underdetermined
    speeds = smooth.spline.velocity(grid)[:, :3, :3].norm(dim=(1, 2)) / math.sqrt(2)
    is_in_gap = np.diff(t)[np.searchsorted(t, grid).clip(1) - 1] > 0.2
    assert speeds[is_in_gap].max().rad2deg() < 60


@pytest.mark.filterwarnings("ignore::bezier_torch.ConvergenceWarning")
def test_a_long_recording_without_smoothing():
    t, _, poses = shared_data.poses("fr2_desk_groundtruth")
    with pytest.warns(bt.UnderdeterminedWarning):
        result = bt.fit(bt.SE3(), t, poses, (3,) * 500)
    assert result.underdetermined
    assert result.spline(np.linspace(t[0], t[-1], 5000)).isfinite().all()
    assert result.sse < bt.fit(bt.SE3(), t, poses, (3,) * 500, smoothing=0.01).sse


def test_a_heartbeat():
    frames, faces = shared_data.heart("lv")
    space = bt.DifferentialCoordinates(frames[0], faces)
    result = bt.fit(space, torch.arange(25), space.encode(frames), (3, 3), closed=True, domain=(0, 25))

    def sizes(meshes):
        return meshes.var(1).sum(1).sqrt()

    fitted = sizes(space.decode(result.spline(torch.arange(25))))
    close(fitted / sizes(frames), 1, 0.04)
    assert fitted.min() < 0.9 * fitted.max()


def test_high_degrees_on_the_storms_converge_or_stop_soon():
    tracks, sphere = bt.datasets.hurricanes(), bt.Sphere()
    with pytest.warns(bt.ConvergenceWarning, match="half way round"):
        result = bt.fit(sphere, tracks.t, tracks.points, 12, groups=tracks.groups, smoothing=1e-6)
    points, has_failed = result.spline.control_points, ~result.converged
    assert result.converged.sum() == 80  # As many have an optimum whose legs stay 0.5% short of the antipode.
    assert (sphere.dist(points[:, 1:], points[:, :-1]).amax(1)[has_failed] > 0.9 * torch.pi).all()
    assert result.iterations[has_failed].median() < 50
