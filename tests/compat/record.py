"""Records what a release saves, and the results that it gives, for later releases to be held to.

    PYTHONPATH=<a build of the release>:tests python -m compat.record tests/fixtures/<its folder>

Run it on the oldest supported torch, whose exported programs the newer ones read. A recording is never made again.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import geoopt
import numpy as np
import sample_files
import torch
import zoo
from compat import behaviour, programs
from zoo import AFFINE, BASES, BEZIERFOLDS, FOREIGN, MATRICES, MESHES, PLANAR, POSES, ROTATIONS, SPATIAL, SPHERE, Case

import bezier_torch as bt

VERSION = 2  # of the release whose behaviour is recorded
HYPERBOLIC = Case("hyperbolic", bt.Hyperbolic(), (3,))
NESTED = [
    Case("power-of-poses", bt.Power(POSES.manifold, 2), (2, 4, 4)),
    Case("bundle-of-poses", bt.TangentBundle(POSES.manifold), (2, 4, 4)),
    Case("closed-sasaki", bt.SasakiBezierfold(bt.Kendall(), 2, closed=True), (2, 2, 4, 2)),
    Case("integral-of-poses", bt.IntegralBezierfold(POSES.manifold, 2, steps=2), (3, 4, 4)),
    Case("power-of-affine", bt.Power(AFFINE.manifold, 2, [1.0, 3.0]), (2, 3, 3)),
    Case("bundle-of-product", bt.TangentBundle(bt.Product((bt.Poses(), 7), (bt.Hyperbolic(), 3))), (2, 10)),
]
NANOSECONDS = 1403636579758555392 + 10**9 * np.array([0, 1, 3])
DATES = np.array(["2024-01-01T00:00", "2024-01-01T00:01", "2024-01-01T00:03"], "datetime64[s]")


def splines():
    found = {case.name: case.spline((3, 2), 2, knots=[0.5, 1, 2]) for case in BASES + BEZIERFOLDS + NESTED + FOREIGN}
    return found | {
        "closed": SPHERE.spline((3, 3, 3), closed=True),
        "twice-smooth": ROTATIONS.spline((5, 6), continuity=2),
        "kinked": PLANAR.spline((1, 2), continuity=0, knots=[1_700_000_000, 1_700_000_004, 1_700_000_005]),
        "dated": POSES.spline((3, 3), knots=DATES),
        "nanoseconds": zoo.SEVENS.spline((3, 3), knots=NANOSECONDS),
        "single-precision": SPHERE.spline(3).to(torch.float32),
    }


def manifolds():
    found = {}
    for case in BASES + BEZIERFOLDS + NESTED:
        found[case.name] = case.manifold, case.walk(2, 2, step=0.2).unbind(1)
    x, y = FOREIGN[0].walk(2, 2).unbind(1)
    found["power-of-foreign"] = bt.Power(FOREIGN[0].manifold, 2, [1.0, 3.0]), (x, y)
    x, y = POSES.walk(2)
    found["parameter"] = geoopt.ManifoldParameter(x, manifold=POSES.manifold), (y,)
    return found


def fits(t, y):
    """Each brings an option that its uncertainty must remember. One has been asked for it, and so holds a cache."""
    sphere, weights, start = bt.Sphere(), 0.5 + torch.rand(y.shape[:2]), (y[:, 0], torch.zeros_like(y[:, 0]))
    poses, dates = zoo.SEVENS.walk(2, 12, step=0.1), DATES[0] + np.arange(12).astype("timedelta64[m]")
    asked = bt.fit(sphere, t, y, (3, 3), smoothing="auto")
    asked.radius(t)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bt.UnderdeterminedWarning)
        gap = bt.fit(sphere, t, y, (3, 3, 3), domain=(0, 3))
    return {
        "fit": bt.fit(sphere, t, y, (3, 2), smoothing=0.01),
        "asked-fit": asked,
        "underdetermined-fit": gap,
        "robust-fit": bt.fit(sphere, t, y, 3, weights=weights, loss="huber", loss_scale=0.02),
        "pinned-fit": bt.fit(sphere, t, y, (3, 3), knots=[0, 0.4, 1], start=start, end=(y[:, -1],)),
        "masked-fit": bt.fit(sphere, np.ma.masked_inside(t.numpy(), 0.4, 0.5), y.float(), 2),
        "closed-fit": bt.fit(sphere, t, y, (3, 3), closed=True, domain=(0, 1.1)),
        "dated-fit": bt.fit(zoo.SEVENS.manifold, dates, poses, 3),
        "affine-fit": bt.fit(AFFINE.manifold, t, AFFINE.walk(len(t), step=0.1), 2),
    }


def models(t, y):
    """A mixed model comes with the samples of two new subjects."""
    sphere, new = bt.Sphere(), (t[2:4], y[:2, 2:4])
    poses = zoo.SEVENS.move(zoo.SEVENS.walk(6, step=0.1).expand(8, 6, 7), 0.05)
    robust = {"loss": "huber", "loss_scale": 0.1, "smoothing": "auto", "random_effects": True}
    covariates = {"site": list("ab") * 6, "dose": torch.randn(12), "pair": torch.randn(12, 2)}
    covariates["day"] = np.datetime64("2024-01-01") + np.arange(12) ** 2
    return {
        "sasaki-model": (bt.fit_hierarchical(sphere, t, y, 3, domain=(0, 1)), ()),
        "integral-model": (bt.fit_hierarchical(sphere, t, y, 2, domain="each", metric="integral", steps=2), ()),
        "mixed-model": (bt.fit_hierarchical(sphere, t, y, 3, domain=(0, 1), random_effects=True), new),
        "robust-mixed-model": (
            bt.fit_hierarchical(zoo.SEVENS.manifold, t[:6], poses, 2, domain="each", **robust),
            (t[:2], poses[:2, :2]),
        ),
        "linear-model": (bt.linear_model(bt.Kendall(), PLANAR.cloud(12), covariates, permutations=9), (t[:2],)),
    }


def read_files(folder):
    storm = "AL012020, ARTHUR, 1,\n20200516, 1800,  , TD, 28.0N,  78.7W,  30, 1008," + " 0," * 12 + " -999\n"
    files = {
        "tracks": (bt.io.read_hurdat2, storm),
        "trajectory": (bt.io.read_poses, sample_files.TUM + "1311868165 nan nan nan nan nan nan nan\n"),
        "landmarks": (bt.io.read_landmarks, sample_files.TABLE),
        "tps": (bt.io.read_landmarks, sample_files.TPS),
        "motion": (bt.io.read_bvh, sample_files.BVH),
    }
    found = {name: sample_files.read(folder, reader, content) for name, (reader, content) in files.items()}
    (folder / "file.txt").unlink()
    return found


def results(folder):
    """Each with its inputs."""
    t = torch.linspace(0, 1, 12)
    y = SPHERE.move(bt.de_casteljau(bt.Sphere(), SPHERE.move(SPHERE.walk(4).expand(6, 4, 3), 0.1), t), 0.02)
    shapes = SPATIAL.move(SPATIAL.point().expand(12, 6, 3), 0.2)
    others = {
        "ragged-fit": bt.fit(bt.Kendall(), torch.rand(12), shapes, 1, groups=np.array(["a", "b"] * 6)),
        "pga": bt.pga(bt.Kendall(), shapes, 3),
        "test": bt.two_sample_test(bt.Kendall(), shapes[:6], shapes[6:], permutations=9),
        "welch-test": bt.two_sample_test(bt.Kendall(), shapes[:6], shapes[6:], "welch", permutations=9),
        "build-info": bt.build_info(),
    }
    return {name: (each, ()) for name, each in (fits(t, y) | others | read_files(folder)).items()} | models(t, y)


def layers():
    """Each with its inputs. The tests call this too, for fresh layers that take the recorded `state_dict`s."""
    features, t = torch.randn(2, 4), torch.rand(3)
    found = {}
    first_cases = (SPHERE, POSES, SPATIAL, MATRICES, MESHES, BEZIERFOLDS[0], FOREIGN[0])
    for case in (*first_cases, zoo.SEVENS, zoo.MIXED, AFFINE, HYPERBOLIC):
        head = bt.nn.SplineHead(4, case.manifold, case.shape, (3, 2), knots=[0, 0.4, 1], anchor=case.point())
        found[f"head-{case.name}"] = head, (10 * features, t)
        found[f"learnable-{case.name}"] = bt.nn.LearnableSpline(case.spline((3, 3), closed=True)), (t,)
    found["dated"] = bt.nn.LearnableSpline(ROTATIONS.spline((3, 3), knots=DATES)), (1704067200 + 180 * t,)
    stamps = torch.from_numpy(NANOSECONDS) + torch.tensor([7, 123456789, -1])
    found["nanoseconds"] = bt.nn.LearnableSpline(zoo.FLAT.spline((3, 3), knots=NANOSECONDS)), (stamps,)
    found["head-nanoseconds"] = bt.nn.SplineHead(4, bt.Poses(), 7, (3, 3), knots=NANOSECONDS), (features, stamps)
    found["fit"] = bt.nn.SplineFit(bt.Sphere(), (2, 2), smoothing=0.1), (torch.rand(9), SPHERE.walk(2, 9, step=0.1))
    return found


def plain(tensors):
    return [torch.empty(each.shape, dtype=each.dtype).copy_(each.detach()) for each in tensors]


def record(folder):
    expected = {}

    def note(name, value, inputs=()):
        expected[name] = {"inputs": plain(inputs), "outputs": plain(behaviour.of(value, inputs, VERSION))}
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    for name, spline in splines().items():
        spline.save(note(f"splines/{name}.pt", spline))
        note(f"pickles/spline-{name}.pkl", spline).write_bytes(pickle.dumps(spline))
    for name, (manifold, inputs) in manifolds().items():
        note(f"pickles/manifold-{name}.pkl", manifold, inputs).write_bytes(pickle.dumps(manifold))
    for name, (result, inputs) in results(folder).items():
        content = pickle.dumps(result)  # before `note` fills its caches
        note(f"pickles/result-{name}.pkl", result, inputs).write_bytes(content)
    for name, (layer, inputs) in layers().items():
        note(f"pickles/layer-{name}.pkl", layer, inputs).write_bytes(pickle.dumps(layer))
        torch.save(layer.state_dict(), note(f"state_dicts/{name}.pt", layer, inputs))

    for name, (program, inputs) in programs.exported().items():
        torch.export.save(program, folder / name)
        expected[name] = {"inputs": plain(inputs), "outputs": plain([program.module()(*inputs)])}
    torch.save(expected, folder / "expected.pt")

    entries = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in behaviour.public_api().items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
    (folder / "schemas.txt").write_text("\n".join(behaviour.schemas()) + "\n")


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    Path(sys.argv[1]).mkdir()
    record(Path(sys.argv[1]))
