"""What the pictures hold."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from matplotlib.path import Path
from zoo import MESHES, PLANAR, POSES, QUATERNIONS, ROTATIONS, SPATIAL, SPHERE, array, close, over

import bezier_torch as bt


@pytest.fixture(autouse=True)
def figures():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_a_track_across_the_date_line_stays_whole():
    ends = bt.io.from_latlon(0, torch.tensor([170.0, -160]))
    ax = bt.plot.map(bt.BezierSpline(bt.Sphere(), ends, 1), ends, polygon=True)
    (path,) = ax.collections[0].get_segments()
    close(np.diff(path[:, 0]), 30 / 40, 1e-9)
    assert ax.xaxis.get_major_formatter()(path[-1, 0].round()) == "160°W"


@pytest.mark.parametrize("prediction", [False, True])
def test_a_fit_is_drawn_with_its_region(prediction):
    t = torch.linspace(0, 1, 30)
    fit = bt.fit(bt.Sphere(), t, bt.io.from_latlon(torch.randn(30), 170 + 30 * t), 1)
    (region,) = bt.plot.map(fit, level=0.9, prediction=prediction).patches
    latitude, radius = bt.io.to_latlon(fit.spline(0.5))[0], fit.radius(0.5, 0.9, prediction=prediction).rad2deg()
    outlines = [Path(each) for each in region.get_path().to_polygons()]
    middle = region.get_path().vertices[:, 0].mean()
    for share, is_inside in ((-1.1, False), (-0.9, True), (0.9, True), (1.1, False)):
        assert any(each.contains_point((middle, float(latitude + share * radius))) for each in outlines) == is_inside
    pair = bt.fit(bt.Sphere(), t, SPHERE.move(fit.spline(t).expand(2, 30, 3), 0.02), 1)
    assert [each.get_facecolor()[:3] for each in bt.plot.globe(pair, color=["r", "b"]).patches[1:]] == [
        (1, 0, 0),
        (0, 0, 1),
    ]
    assert not bt.plot.map(bt.fit(bt.Sphere(), t[:2], fit.spline(t[:2]), 1)).patches


def test_coastlines_pass_through_capes_and_leave_the_limits():
    track = bt.BezierSpline(bt.Sphere(), bt.io.from_latlon(torch.tensor([20.0, 30]), torch.tensor([-90.0, -70])), 1)
    bare, ax = bt.plot.map(track), bt.plot.map(track, coastlines=True)
    assert (ax.get_xlim(), ax.get_ylim()) == (bare.get_xlim(), bare.get_ylim())
    (coast,) = ax.lines
    hatteras, good_hope, open_sea = [-75.53, 35.22], [18.47, -34.36], [-45, 30]
    gaps = [np.nanmin(np.linalg.norm(coast.get_xydata() - each, axis=1)) for each in (hatteras, good_hope, open_sea)]
    assert max(gaps[:2]) < 0.15 < 10 < gaps[2]
    assert len(bt.plot.globe(track, coastlines=True).lines) == 1


def test_a_globe_hides_its_far_side():
    ends, ax = bt.io.from_latlon(0, torch.tensor([0.0, 160])), plt.subplot()
    assert bt.plot.globe(bt.BezierSpline(bt.Sphere(), ends, 1), center=(0, 0), ax=ax) is ax
    close(ax.collections[-1].get_segments()[0][:, 0], np.sin(np.radians(np.arange(0, 90, 4))), 1e-9)


@over([ROTATIONS, QUATERNIONS, POSES])
def test_frames_are_orthonormal(case):
    lines = bt.plot.frames(case.spline(3), count=2, size=1, scalar_first=True).lines
    axes = np.stack([np.diff(line.get_data_3d())[:, 0] for line in lines[1:4]])
    close(axes @ axes.T, np.eye(3), 1e-12)
    assert len(lines) == 7


def test_frames_warn_of_quaternions_in_an_unnamed_order():
    still = bt.BezierSpline(bt.Poses(), [[0.0, 0, 0, 0, 0, 0, 1]], 0)

    def x_axis(**options):
        return np.diff(bt.plot.frames(still, count=2, size=1, **options).lines[1].get_data_3d())[:, 0]

    with pytest.warns(UserWarning, match="scalar_first=False"):
        close(x_axis(), [-1, 0, 0], 1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        close(x_axis(scalar_first=False), [1, 0, 0], 1e-12)
        close(x_axis(scalar_first=True), [-1, 0, 0], 1e-12)
        bt.plot.frames(spline=ROTATIONS.spline(3))


@over([PLANAR, SPATIAL])
def test_landmarks_are_aligned_with_their_spline(case):
    spline = case.spline(3)
    dots = bt.plot.landmarks(spline, 5 * spline([0.3]) + 1).lines[-1]
    close(np.transpose(dots.get_data_3d() if case is SPATIAL else dots.get_data()), array(spline(0.3)), 1e-7)


def test_meshes():
    assert len(bt.plot.meshes(MESHES.spline(3), count=3).collections) == 3


@over([SPHERE, PLANAR, MESHES])
def test_modes_of_points_and_of_splines(case):
    points = case.move(case.walk(4).expand(6, 4, *case.shape), 0.1)
    for space, x in ((case.manifold, points[:, 0]), (bt.IntegralBezierfold(case.manifold, 3, steps=1), points)):
        ax = bt.plot.modes(bt.pga(space, x), count=3)
        drawn = ax.collections[0].get_segments() if case is SPHERE else [*ax.lines, *ax.collections]
        assert len(drawn) == 3 - (space is SPHERE.manifold)


def test_the_wrong_spline_or_axes_are_named():
    with pytest.raises(ValueError, match="unit vectors"):
        bt.plot.map(ROTATIONS.spline(3))
    with pytest.raises(ValueError, match="projection='3d'"):
        bt.plot.frames(ROTATIONS.spline(3), ax=plt.subplot())
