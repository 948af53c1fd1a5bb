"""Records what a release saves, and the results that it gives, for later releases to be held to.

    PYTHONPATH=<a build of the release>:tests python -m releases.record tests/fixtures/<its folder>

Run it on the oldest supported torch, whose exported programs the newer ones read. A recording is never made again.
"""

import json
import pickle
import sys
from pathlib import Path

import geoopt
import numpy as np
import torch
from releases import behaviour
from zoo import BASES, BEZIERFOLDS, FLAT, FOREIGN, MATRICES, MESHES, PLANAR, POSES, ROTATIONS, SPATIAL, SPHERE, Case

import bezier_torch as bt

NESTED = [
    Case("power-of-poses", bt.Power(POSES.manifold, 2), (2, 4, 4)),
    Case("bundle-of-poses", bt.TangentBundle(POSES.manifold), (2, 4, 4)),
    Case("closed-sasaki", bt.SasakiBezierfold(bt.Kendall(), 2, closed=True), (2, 2, 4, 2)),
    Case("integral-of-poses", bt.IntegralBezierfold(POSES.manifold, 2, steps=2), (3, 4, 4)),
]
DATES = np.array(["2024-01-01T00:00", "2024-01-01T00:01", "2024-01-01T00:03"], "datetime64[s]")


def splines():
    found = {case.name: case.spline((3, 2), 2, knots=[0.5, 1, 2]) for case in BASES + BEZIERFOLDS + NESTED + FOREIGN}
    return found | {
        "closed": SPHERE.spline((3, 3, 3), closed=True),
        "twice-smooth": ROTATIONS.spline((5, 6), continuity=2),
        "kinked": PLANAR.spline((1, 2), continuity=0, knots=[1_700_000_000, 1_700_000_004, 1_700_000_005]),
        "dated": POSES.spline((3, 3), knots=DATES),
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


def results(folder):
    t = torch.linspace(0, 1, 8)
    y = SPHERE.move(bt.de_casteljau(bt.Sphere(), SPHERE.move(SPHERE.walk(4).expand(6, 4, 3), 0.1), t), 0.02)
    shapes = SPATIAL.move(SPATIAL.point().expand(12, 6, 3), 0.2)
    track = folder / "track.txt"
    track.write_text("AL012020, ARTHUR, 1,\n20200516, 1800,  , TD, 28.0N,  78.7W,  30, 1008," + " 0," * 12 + " -999\n")
    tracks = bt.io.read_hurdat2(track)
    track.unlink()
    return {
        "fit": bt.fit(bt.Sphere(), t, y, (3, 2), smoothing=0.01),
        "ragged-fit": bt.fit(bt.Kendall(), torch.rand(12), shapes, 1, groups=np.array(["a", "b"] * 6)),
        "pga": bt.pga(bt.Kendall(), shapes, 3),
        "sasaki-model": bt.fit_hierarchical(bt.Sphere(), t, y, 3, domain=(0, 1)),
        "integral-model": bt.fit_hierarchical(bt.Sphere(), t, y, 2, domain="each", metric="integral", steps=2),
        "test": bt.two_sample_test(bt.Kendall(), shapes[:6], shapes[6:], permutations=9),
        "tracks": tracks,
    }


def layers():
    """Each with its inputs. The tests call this too, for fresh layers that take the recorded `state_dict`s."""
    features, t = torch.randn(2, 4), torch.rand(3)
    found = {}
    for case in (SPHERE, POSES, SPATIAL, MATRICES, MESHES, BEZIERFOLDS[0], FOREIGN[0]):
        head = bt.nn.SplineHead(4, case.manifold, case.shape, (3, 2), knots=[0, 0.4, 1], anchor=case.point())
        found[f"head-{case.name}"] = head, (10 * features, t)
        found[f"learnable-{case.name}"] = bt.nn.LearnableSpline(case.spline((3, 3), closed=True)), (t,)
    found["dated"] = bt.nn.LearnableSpline(ROTATIONS.spline((3, 3), knots=DATES)), (1704067200 + 180 * t,)
    found["fit"] = bt.nn.SplineFit(bt.Sphere(), (2, 2), smoothing=0.1), (torch.rand(9), SPHERE.walk(2, 9, step=0.1))
    return found


class Program(torch.nn.Module):
    """Calls each operator that an exported program can hold, on each geometry."""

    def __init__(self):
        super().__init__()
        cases = (SPHERE, FLAT, BASES[2], ROTATIONS, PLANAR, SPATIAL)
        self.curves = torch.nn.ModuleList(bt.nn.LearnableSpline(case.spline(3)) for case in cases)
        self.head = bt.nn.SplineHead(4, bt.SO3(), (3, 3), (3, 2), knots=[0.0, 0.3, 1.0])
        self.register_buffer("matrices", MATRICES.walk(2))
        self.register_buffer("state", BEZIERFOLDS[0].point(2))

    def forward(self, features, t):
        parts = [curve(t) for curve in self.curves] + [self.head(features, t), self.curves[0].spline.velocity(t)]
        parts += BEZIERFOLDS[0].manifold.euler_step(*self.state, 0.1, steps=2)
        parts.append(MATRICES.manifold.dist2(*self.matrices))
        return torch.cat([part.flatten() for part in parts])


def exported(inputs):
    sizes = ({0: torch.export.Dim("batch", min=2)}, {0: torch.export.Dim("times", min=2)})
    program = torch.export.export(Program(), inputs, dynamic_shapes=sizes)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # which holds this machine's paths
    return program


def plain(tensors):
    return [torch.empty(each.shape, dtype=each.dtype).copy_(each.detach()) for each in tensors]


def record(folder):
    expected = {}

    def note(name, value, inputs=()):
        expected[name] = {"inputs": plain(inputs), "outputs": plain(behaviour.of(value, inputs))}
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    for name, spline in splines().items():
        spline.save(note(f"splines/{name}.pt", spline))
        note(f"pickles/spline-{name}.pkl", spline).write_bytes(pickle.dumps(spline))
    for name, (manifold, inputs) in manifolds().items():
        note(f"pickles/manifold-{name}.pkl", manifold, inputs).write_bytes(pickle.dumps(manifold))
    for name, result in results(folder).items():
        note(f"pickles/result-{name}.pkl", result).write_bytes(pickle.dumps(result))
    for name, (layer, inputs) in layers().items():
        note(f"pickles/layer-{name}.pkl", layer, inputs).write_bytes(pickle.dumps(layer))
        state = dict(zip(layer.state_dict(), plain(layer.state_dict().values())))
        torch.save(state, note(f"state_dicts/{name}.pt", layer, inputs))

    program, inputs = exported((torch.randn(6, 4), torch.rand(7))), (torch.randn(3, 4), torch.rand(4))
    torch.export.save(program, folder / "program.pt2")
    expected["program.pt2"] = {"inputs": list(inputs), "outputs": plain([program.module()(*inputs)])}
    torch.save(expected, folder / "expected.pt")

    entries = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in behaviour.public_api().items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
    (folder / "schemas.txt").write_text("\n".join(behaviour.schemas()) + "\n")


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    Path(sys.argv[1]).mkdir()
    record(Path(sys.argv[1]))
