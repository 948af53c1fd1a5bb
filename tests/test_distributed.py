"""Two gloo ranks on the loopback interface. Both make the same data, and compare their share with the whole."""

import datetime
import os
import subprocess
import sys
from pathlib import Path

import geoopt
import numpy as np
import pytest
import simulations
import torch
import torch.distributed as dist
from zoo import FOREIGN, MESHES, POSES, SPATIAL, SPHERE, close, turn

import bezier_torch as bt

FIT_OPTIONS = [
    {"degrees": (3, 3)},
    {"degrees": (3, 3), "closed": True, "domain": (0, 1.1), "smoothing": 0.01},
    {"degrees": 2, "loss": "huber", "loss_scale": 0.05},
]


def share(cut):
    return slice(cut, None) if dist.get_rank() else slice(cut)


def fits_and_means():
    for case in (SPHERE, POSES, SPATIAL, FOREIGN[0]):
        t, weights = torch.rand(30), torch.rand(30)
        y = case.move(case.spline(3, 2)(t), 0.1 * torch.rand(2, 30, *[1] * len(case.shape)))
        for options, mine in zip(FIT_OPTIONS, map(share, (7, 0, 30))):
            whole = bt.fit(case.manifold, t, y, weights=weights, **options)
            part = bt.fit(
                case.manifold, t[mine], y[:, mine], weights=weights[mine], process_group=dist.group.WORLD, **options
            )
            close(part.spline.control_points, whole.spline.control_points, 1e-9)
            close(
                torch.stack([part.sse, part.r2, part.sigma()]), torch.stack([whole.sse, whole.r2, whole.sigma()]), 1e-9
            )
            mean = bt.frechet_mean(case.manifold, y[:, mine], weights[mine], process_group=dist.group.WORLD)
            close(mean, bt.frechet_mean(case.manifold, y, weights), 1e-9)


def hierarchical_models():
    for case, metric, cut in (
        (SPHERE, "sasaki", 4),
        (SPHERE, "integral", 0),
        (MESHES, "sasaki", 15),
        (SPATIAL, "sasaki", 0),
    ):
        t, mine, points = torch.linspace(0, 1, 8), share(cut), case.move(case.walk(4).expand(15, 4, *case.shape), 0.1)
        y, options = bt.de_casteljau(case.manifold, points, t), {"domain": (0, 1), "metric": metric}
        whole = bt.fit_hierarchical(case.manifold, t, y, 3, **options)
        part = bt.fit_hierarchical(case.manifold, t, y[mine], 3, process_group=dist.group.WORLD, **options)
        close(part.mean(t), whole.mean(t), 1e-9)
        ours, theirs = part.pga(3), whole.pga(3)
        close(ours.variances, theirs.variances, 1e-9)
        close(ours.modes, theirs.modes, 1e-9)
        close(ours.scores, theirs.scores[mine], 1e-9)


def inference():
    t, world = torch.rand(40), {"process_group": dist.group.WORLD}
    y, mine = SPHERE.move(SPHERE.spline(3, 2)(t), 0.02), share(17)
    whole = bt.fit(bt.Sphere(), t, y, (3, 3), smoothing="auto")
    part = bt.fit(bt.Sphere(), t[mine], y[:, mine], (3, 3), smoothing="auto", **world)
    close(part.dof, whole.dof, 1e-3)
    close(part.radius(t) / whole.radius(t), 1, 0.1)  # The noise's shape is seen in other runs of samples.
    assert part.sample(3).batch_shape == (3, 2)

    t, y, _ = simulations.Cohort.of(simulations.WORLDS["S²"], 30, 4)
    options = {"domain": (0, 1), "random_effects": True, "smoothing": 0.01}
    whole = bt.fit_hierarchical(bt.Sphere(), t, y, 3, **options)
    for mine in map(share, (11, 0)):
        part = bt.fit_hierarchical(bt.Sphere(), t[mine], y[mine], 3, **options, **world)
        close(part.noise, whole.noise, 1e-6)
        close(part.subjects.spline(t[mine]), whole.subjects.spline(t)[mine], 1e-6)
        close(part.pga(2).variances, whole.pga(2).variances, 1e-6)


def bad_input_on_one_rank():
    t, y, world = torch.rand(9), SPHERE.walk(2, 9), {"process_group": dist.group.WORLD}
    bad = y * (1 + dist.get_rank())
    for call in (
        lambda: bt.fit(bt.Sphere(), t, bad, 1, **world),
        lambda: bt.frechet_mean(bt.Sphere(), bad, **world),
        lambda: bt.fit_hierarchical(bt.Sphere(), t, bad, 3, domain="each", **world),
    ):
        with pytest.raises(ValueError, match="has norm 2"):
            call()
    with pytest.raises(ValueError, match="disagree"):
        bt.fit(bt.Sphere(), t, y, 1 + dist.get_rank(), **world)


def values_are_compared_and_not_their_spelling():
    rank, world = dist.get_rank(), {"process_group": dist.group.WORLD}
    t, y = torch.linspace(0, 1, 9), SPHERE.walk(2, 9, step=0.05)
    domain = [(0, 1), torch.tensor([0.0, 1.0], dtype=torch.float32)][rank]
    model = bt.fit_hierarchical(bt.Sphere(), t, y[rank, None], 3, domain=domain, smoothing=[0, 0.0][rank], **world)
    close(model.mean(t), bt.fit_hierarchical(bt.Sphere(), t, y, 3, domain=(0, 1)).mean(t), 1e-9)
    bt.fit_hierarchical(bt.Sphere(), t, y[rank, None], 3, domain=np.array([0, 1]), **world)
    # These print alike on both ranks.
    with pytest.raises(ValueError, match="disagree on domain"):
        bt.fit_hierarchical(bt.Sphere(), t, y, 3, domain=torch.tensor([0, 1 + 1e-9 * rank]), **world)
    with pytest.raises(ValueError, match="disagree on manifold"):
        bt.frechet_mean(bt.Power(bt.Sphere(), 9, 1 + rank * t), y, **world)
    with pytest.raises(ValueError, match="disagree on manifold"):
        bt.frechet_mean(geoopt.PoincareBall(1.0 + rank), y[0] / 9, **world)


def a_gap_between_the_ranks():
    t = torch.linspace(0, 8, 401)
    mine = t[t >= 5] if dist.get_rank() else t[t <= 3]
    result = bt.fit(
        bt.SO3(), mine, turn(*(2 * mine).tolist()), (3,) * 16, smoothing=1e-3, process_group=dist.group.WORLD
    )
    close(result.spline(t), turn(*(2 * t).tolist()), 1e-8)


def data_parallel_layers():
    features, t, target = torch.randn(2, 6, 8), torch.rand(2, 5), SPHERE.point()
    head, learnable = bt.nn.SplineHead(8, bt.Sphere(), 3, (3, 3)), bt.nn.LearnableSpline(SPHERE.spline(3, knots=[0, 1]))
    for layer, inputs in ((head, (features, t)), (learnable, (t,))):
        loss = sum(bt.Sphere().dist2(layer(*(each[rank] for each in inputs)), target).sum() for rank in (0, 1)) / 2
        expected = torch.autograd.grad(loss, list(layer.parameters()))
        model = torch.nn.parallel.DistributedDataParallel(layer)
        bt.Sphere().dist2(model(*(each[dist.get_rank()] for each in inputs)), target).sum().backward()
        for parameter, gradient in zip(layer.parameters(), expected):
            close(parameter.grad, gradient, 1e-12)


SCENARIOS = [
    fits_and_means,
    hierarchical_models,
    inference,
    bad_input_on_one_rank,
    values_are_compared_and_not_their_spelling,
    a_gap_between_the_ranks,
    data_parallel_layers,
]


def test_two_ranks(tmp_path):
    """One pair runs all scenarios, since it takes longer to start than most of them do."""
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, str(tmp_path / "store")]
    ranks = [subprocess.Popen([*command, rank], env=environment, stderr=subprocess.PIPE, text=True) for rank in "01"]
    try:
        errors = [rank.communicate(timeout=300)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0], "\n".join(errors)


if __name__ == "__main__":
    store, rank = sys.argv[1:]
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo", Path(store).as_uri(), datetime.timedelta(seconds=120), 2, int(rank))
    for scenario in SCENARIOS:
        torch.manual_seed(0)
        scenario()
    dist.destroy_process_group()
