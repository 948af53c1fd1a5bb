"""Runs the examples in the docstrings, the README and the manual."""

import doctest
import importlib
import pkgutil
import re

import geoopt
import pytest
import torch
from shared_data import ROOT

import bezier_torch as bt

MODULES = [
    importlib.import_module(each.name)
    for each in pkgutil.walk_packages(bt.__path__, "bezier_torch.")
    if "lib_" not in each.name
]
# Public objects go by their packages' names, so the finder does not take them for members of their files.
PACKAGES = [module for module in [bt, *MODULES] if hasattr(module, "__all__")]
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in PACKAGES for name in module.__all__}
FOUND = [doctest.DocTestFinder().find(value, name, module=False) for name, value in PUBLIC.items() if callable(value)]
FOUND += [doctest.DocTestFinder().find(module) for module in MODULES if module not in PACKAGES]
DOCSTRINGS = [test for tests in FOUND for test in tests if test.examples]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch, device):
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    with torch.device("cpu"):
        yield


@pytest.mark.parametrize("test", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring(test):
    test.globs, report = {"bt": bt, "torch": torch, "geoopt": geoopt}, []
    assert doctest.DocTestRunner().run(test, out=report.append).failed == 0, "".join(report)


@pytest.mark.filterwarnings("ignore::bezier_torch.UnderdeterminedWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    """A page's snippets run in order, and each line with a comment `# == value` must give that value."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(re.sub(r"^(\S.*?)\s+# == (.*)$", r"assert (\1) == \2", code, flags=re.MULTILINE), {})
