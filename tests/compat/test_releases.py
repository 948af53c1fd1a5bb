"""All that a release saved opens and gives the same results, and all that it offered is still there."""

import json
import math
import pickle
from pathlib import Path

import pytest
import torch
from compat import behaviour, record
from zoo import FOREIGN, SPHERE, close

import bezier_torch as bt

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDERS = [FIXTURES / f"v{version}" for version in range(1, record.VERSION + 1)]
EXPECTED = {
    folder / name: recorded
    for folder in FOLDERS
    for name, recorded in torch.load(folder / "expected.pt", weights_only=True).items()
}
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@pytest.fixture(autouse=True)
def on_the_cpu(device):
    with torch.device("cpu"):
        yield


def saved(pattern):
    paths = [path for path in EXPECTED if path.match(pattern)]
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.relative_to(FIXTURES).as_posix())


def check(path, value):
    outputs = behaviour.of(value, EXPECTED[path]["inputs"], version=FOLDERS.index(path.parents[1]) + 1)
    for actual, expected in zip(outputs, EXPECTED[path]["outputs"], strict=True):
        assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
        close(actual, expected, 1e-6 if expected.dtype == torch.float32 else 1e-8)  # Iterative maps promise 1e-9.


@saved("splines/*")
def test_spline_files(path):
    foreign = {case.name: case.manifold for case in FOREIGN}
    check(path, bt.BezierSpline.load(path, foreign.get(path.stem)))


def test_the_second_release_wrote_spline_files_of_both_versions():
    files = (FIXTURES / "v2/splines").iterdir()
    assert {torch.load(path, weights_only=True)["version"] for path in files} == {1, 2}


@saved("pickles/*")
def test_pickles(path):
    value = pickle.loads(path.read_bytes())
    check(path, pickle.loads(pickle.dumps(value)))
    check(path, value)
    check(path, pickle.loads(pickle.dumps(value)))  # now with what it has worked out since


@saved("state_dicts/*")
def test_state_dicts(path):
    layer, _ = record.layers()[path.stem]
    for buffer in layer.buffers():
        buffer.zero_()  # The knots, too, must come from the file.
    layer.load_state_dict(torch.load(path, weights_only=True))
    check(path, layer)


@each_release
def test_unpickled_manifolds_equal_new_ones(folder):
    for name, (manifold, _) in record.manifolds().items():
        path = folder / f"pickles/manifold-{name}.pkl"
        if path in EXPECTED and name not in ("power-of-foreign", "parameter"):
            assert pickle.loads(path.read_bytes()) == manifold


@saved("*.pt2")
def test_exported_programs(path):
    program, expected = torch.export.load(path).module(), EXPECTED[path]
    close(program(*expected["inputs"]), expected["outputs"][0], 1e-12)


def test_the_second_releases_programs_call_each_of_its_new_operators():
    first, second = (set((folder / "schemas.txt").read_text().splitlines()) for folder in FOLDERS[:2])
    nodes = [node for path in FOLDERS[1].glob("*.pt2") for node in torch.export.load(path).graph.nodes]
    called = {str(node.target._schema) for node in nodes if hasattr(node.target, "_schema")}
    assert second - first and second - first <= called


@each_release
def test_operators_keep_their_schemas(folder):
    assert set((folder / "schemas.txt").read_text().splitlines()) <= set(behaviour.schemas())


def faults(old, new):
    """Why a call that fitted the old parameters would not mean the same under the new ones."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind == "VAR_KEYWORD" and name == "kwargs":
            continue  # geoopt's constructor took any keyword, and ignored it.
        if name not in now:
            yield f"{name} is gone"
        elif kind not in ("KEYWORD_ONLY", "VAR_KEYWORD") and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"{name} has another default"
    for name, kind, default in new:
        if default is None and not kind.startswith("VAR_") and name not in [each[0] for each in old]:
            yield f"{name} is new and has no default"


@each_release
def test_signatures_only_grow(folder):
    now = behaviour.public_api()
    for name, parameters in json.loads((folder / "signatures.json").read_text()).items():
        assert name in now
        assert parameters is None or list(faults(parameters, now[name])) == [], name


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a: 0, "b is gone"),
        (lambda a, c=0, b=1: 0, "b has moved"),
        (lambda a, b=2: 0, "b has another default"),
        (lambda a, b=1, *, c: 0, "c is new and has no default"),
    ],
)
def test_a_broken_signature_is_noticed(changed, fault):
    assert list(faults(behaviour.parameters(lambda a, b=1: 0), behaviour.parameters(changed))) == [fault]


def test_the_first_releases_solver_operators_still_solve():
    def on_equator(*angles):
        return torch.tensor([[math.cos(angle), math.sin(angle), 0] for angle in angles])

    samples = (
        torch.tensor([0.0, 0, 1, 1]),
        torch.ones(4),
        on_equator(-0.1, 0.3, 0.7, 0.9)[:, None],
        torch.tensor([0, 4]),
    )
    segments = torch.ones(1, 1), torch.zeros(1, 4), torch.rand(2, 3), torch.arange(1), [1], 0, False
    start = on_equator(0, 1)[None, None], torch.zeros(1, 1, 8)
    points, progress = torch.ops.bezier_torch.least_squares(*start, *samples, *segments, 50, 1e-12, 0.0)
    close(points[0, 0], on_equator(0.1, 0.8), 1e-10)
    close(progress[0, 0, [0, 4, 5]], [1, 0.1, 0.7], 1e-10)

    x, target = torch.tensor([[[1.0, 0, 0], [0, 0, 0]]]), torch.tensor([[[0, 0.5, 0], [0, 0.2, 0]]])
    close(torch.ops.bezier_torch.sasaki_logarithm(x, target)[0], target, 1e-10)  # No curvature acts along one geodesic.


@pytest.mark.parametrize("offsets", [None, [0, 2, 6]])
def test_the_first_releases_curve_operators_still_evaluate(offsets):
    points, t, degrees = SPHERE.walk(2, 7).requires_grad_(), 2 * torch.rand(2, 5), (2, 4) if offsets else (3, 3)
    arguments = (None, offsets and torch.tensor(offsets), 1, max(degrees))
    spline = bt.BezierSpline(bt.Sphere(), points, degrees, continuity=0)
    close(torch.ops.bezier_torch.curve(points, t, *arguments), spline(t), 1e-14)
    close(
        torch.ops.bezier_torch.curve_pushforward(None, torch.ones_like(t), points, t, *arguments),
        spline.velocity(t),
        1e-13,
    )
    assert torch.autograd.gradcheck(
        lambda x, t: torch.ops.bezier_torch.curve(x, t, *arguments), (points, t.requires_grad_())
    )
