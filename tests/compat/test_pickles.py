"""What is pickled today names nothing private, and says which version it has."""

import io
import pickle
import re
import typing
from pathlib import Path

import pytest
import torch
from compat import behaviour

import bezier_torch as bt
from bezier_torch._support.pickling import FORMAT_VERSION, VERSION_KEY
from bezier_torch.manifolds.core.geometry import Geometry

PUBLIC = {(module.__name__, name) for module in behaviour.MODULES.values() for name in module.__all__}
SUBCLASSES = pickle.loads((Path(__file__).parents[1] / "fixtures/v2/subclasses.pkl").read_bytes())
PICKLES = sorted((Path(__file__).parents[1] / "fixtures").glob("*/pickles/*"))


def names_in(content):
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(content)).load()
    return {each for each in found if each[0].startswith("bezier_torch")}


def test_a_pickle_holds_public_names_and_a_version():
    seen = set()
    for path in PICKLES:
        value = pickle.loads(path.read_bytes())
        names = names_in(pickle.dumps(value))
        assert names <= PUBLIC, path
        assert isinstance(value, torch.Tensor) or value.__getstate__()[VERSION_KEY] == FORMAT_VERSION
        seen |= names
    assert len(seen) > 25


def test_public_functions_and_classes_are_pickled_by_their_public_names():
    for module in behaviour.MODULES.values():
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                assert names_in(pickle.dumps(value)) == {(module.__name__, name)}
                typing.get_type_hints(value)  # It looks a class's annotations up in the module that the class names.


def test_a_newer_pickle_is_refused_by_its_version():
    state = bt.Sphere().__getstate__() | {VERSION_KEY: FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match=f"format version {FORMAT_VERSION + 1}.*Upgrade"):
        bt.Sphere().__setstate__(state)


@pytest.mark.parametrize("path", ["regression.interpolate\ninterpolate", "stats.two_sample\ntwo_sample_test"])
def test_a_function_that_an_earlier_release_pickled(path):
    assert pickle.loads(f"cbezier_torch.{path}\n.".encode()) is getattr(bt, path.split()[1])


def test_the_path_of_term_that_the_manual_gave():
    from bezier_torch.stats.linear_model import Term

    assert Term is bt.Term is bt.stats.linear_model.Term


def test_only_one_package_speaks_of_releases():
    root = Path(bt.__file__).parent
    paths = [path for path in root.rglob("*.py") if re.search(r"\breleases?\b", path.read_text())]
    assert {path.relative_to(root).parts[0] for path in paths} == {"_compat"}


class Rigid(bt.SE3):
    def __init__(self):
        super().__init__(rotation_weight=2.0)
        self.settings, self.format_version = "mine", 7
        self.register_buffer("offset", torch.ones(3))


class Limbs(bt.Power):
    def __init__(self):
        super().__init__(bt.Sphere(), 2)
        self.other = torch.nn.Linear(1, 1)


class Restoring(bt.nn.LearnableSpline):
    def __setstate__(self, state):
        self.__dict__.update(state)


@pytest.mark.parametrize(("kind", "shape"), [(Rigid, (4, 4)), (Limbs, (2, 3))])
def test_a_subclass_of_a_manifold_keeps_its_own_attributes_and_names_nothing_private(kind, shape):
    given = kind()
    content = pickle.dumps(given)
    assert names_in(content) <= PUBLIC
    copied, (x, y) = pickle.loads(content), given.random(2, *shape)
    assert vars(copied).keys() == vars(given).keys() and copied.state_dict().keys() == given.state_dict().keys()
    assert getattr(copied, "settings", None) == getattr(given, "settings", None)
    assert copied.dist(x, y) == given.dist(x, y)


def test_subclasses_that_the_second_release_pickled():
    for content, kind in zip(SUBCLASSES, [bt.SE3, bt.Power, bt.SPD, bt.Product, bt.SasakiBezierfold], strict=True):

        class Finder(pickle.Unpickler):
            def find_class(self, module, name, kind=kind):
                return type(name, (kind,), {}) if module == "__main__" else super().find_class(module, name)

        manifold = Finder(io.BytesIO(content)).load()
        assert isinstance(manifold.geometry, Geometry) and manifold.mine == 1


def test_a_layer_whose_subclass_restores_its_own_state():
    layer, t = Restoring(bt.BezierSpline(bt.Sphere(), torch.eye(3), 2)), torch.rand(3)
    assert torch.equal(pickle.loads(pickle.dumps(layer))(t), layer(t))
