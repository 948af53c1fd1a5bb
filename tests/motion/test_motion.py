import numpy as np
import pandas as pd
import pytest
import shared_data
import torch
from scipy.spatial.transform import Rotation
from zoo import QUATERNIONS, SEVENS, SPHERE, Case, array, close

import bezier_torch as bt


def in_every_form(spline):
    """A spline of xyzw poses on each manifold, with the options that it needs."""
    points = spline.control_points
    matrices = torch.eye(4).repeat(len(points), 1, 1)
    matrices[:, :3, :3], matrices[:, :3, 3] = (
        torch.tensor(Rotation.from_quat(array(points[:, 3:])).as_matrix()),
        points[:, :3],
    )
    forms = [
        (bt.Poses(), points, {"scalar_first": False}),
        (bt.Poses(), points[:, [0, 1, 2, 6, 3, 4, 5]], {"scalar_first": True}),
        (bt.SE3(), matrices, {}),
        (bt.UnitQuaternions(), points[:, 3:], {"scalar_first": False}),
        (bt.SO3(), matrices[:, :3, :3], {}),
    ]
    return [(bt.BezierSpline(space, own, spline.degrees, knots=spline.knots), options) for space, own, options in forms]


def test_against_differences_of_scipys_rotations(backend):
    spline, t, h = SEVENS.spline((3, 3), step=0.6, knots=[0.0, 2.0, 3.0]), 3 * torch.rand(9), 1e-4
    before, now, after = (Rotation.from_quat(array(spline(t + step)[:, 3:])) for step in (-h, 0, h))
    rates = {
        "body": (before.inv() * after).as_rotvec() / (2 * h),
        "world": (after * before.inv()).as_rotvec() / (2 * h),
    }
    bend = array(spline(t + h) - 2 * spline(t) + spline(t - h))[:, :3] / h**2
    for place, (own, options) in enumerate(in_every_form(spline)):
        for frame, rate in rates.items():
            earlier, ours, later = (bt.motion.angular_velocity(own, t + s, frame=frame, **options) for s in (-h, 0, h))
            close(ours, rate, 1e-6)
            close(bt.motion.angular_acceleration(own, t, frame=frame, **options), (later - earlier) / (2 * h), 1e-6)
        close(bt.motion.specific_force(own, t, **options), now.inv().apply(bend * (place < 3) + [0, 0, 9.81]), 1e-6)


def test_powers_and_ragged_times():
    skeleton = Case("", bt.Power(bt.Poses(), 2), (2, 7)).spline(3, 3)
    joint, t, index = (
        bt.BezierSpline(bt.Poses(), skeleton.control_points[:, :, 1], 3),
        torch.rand(5),
        torch.randint(3, (5,)),
    )
    for function in (bt.motion.angular_velocity, bt.motion.angular_acceleration, bt.motion.specific_force):
        expected = function(joint, t, scalar_first=True)[index, torch.arange(5)]
        close(function(skeleton, t, scalar_first=True, index=index)[:, 1], expected, 1e-13)


@pytest.mark.lengthy
def test_a_loss_on_poses_and_readings_is_differentiable_and_compiles():
    def loss(points, t, gravity):
        spline, order = bt.BezierSpline(bt.Poses(), points, (3, 3)), {"scalar_first": False}
        turns = bt.motion.angular_velocity(spline, t, **order) + bt.motion.angular_acceleration(spline, t, **order)
        forces = bt.motion.specific_force(spline, t, gravity=gravity, **order) + bt.motion.specific_force(
            spline, t, **order
        )
        return (turns * forces).sin().sum()

    inputs = [each.requires_grad_() for each in (SEVENS.walk(6), 2 * torch.rand(4), torch.randn(3))]
    assert torch.autograd.gradcheck(loss, inputs, fast_mode=True)
    compiled = torch.compile(loss, fullgraph=True)
    for ours, eager in zip(*(torch.autograd.grad(each(*inputs), inputs) for each in (compiled, loss))):
        close(ours, eager, 1e-10)


def test_a_real_gyroscope_and_accelerometer():
    table = pd.read_csv(shared_data.path("poses/imu.csv")).to_numpy()
    t, poses = table[:, 0], np.ma.masked_invalid(table[:, 1:8])

    def miss(function, smoothing, readings):
        spline = bt.fit(bt.Poses(), t, poses, (3,) * 600, smoothing=smoothing).spline
        return np.median(np.linalg.norm(array(function(spline, t, scalar_first=True)) - readings, axis=1))

    assert miss(bt.motion.angular_velocity, 1e-4, table[:, 8:11]) < 0.27
    # With less smoothing, the second derivative of the optical noise shows.
    assert miss(bt.motion.specific_force, 1e-2, table[:, 11:]) < 1.1


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (QUATERNIONS, {}, "need scalar_first"),
        (SEVENS, {"scalar_first": "wxyz"}, "need scalar_first"),
        (SEVENS, {"scalar_first": True, "frame": "space"}, "'body' or 'world'"),
        (SPHERE, {}, "not Sphere"),
    ],
)
def test_bad_input(case, options, message):
    with pytest.raises(ValueError, match=message):
        bt.motion.angular_velocity(case.spline(3), 0.5, **options)


def test_gravity_has_three_coordinates():
    with pytest.raises(ValueError, match="three coordinates"):
        bt.motion.specific_force(SEVENS.spline(3), 0.5, gravity=9.81, scalar_first=True)
