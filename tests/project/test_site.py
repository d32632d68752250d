"""The reference describes every public argument, and the site carries what the manual links to."""

import importlib
import json

import pytest
from support import ROOT

griffe = pytest.importorskip("griffe")
BUILDER = ROOT / "docs" / "builder"

TOY = '''
from dataclasses import dataclass
from typing import NamedTuple

__all__ = ["Base", "Child", "Pair", "Setting", "make"]

class Base:
    """An interface.

    Args:
        size: samples.

    Method args:
        x: the input.
    """
    def __init__(self, size): ...
    def apply(self, x):
        """Apply it."""

class Child(Base):
    """The other arguments are those of `Base`; see `Base.apply`.

    Args:
        depth: levels.
    """
    def __init__(self, size, depth): ...
    def apply(self, x): ...

class Pair(NamedTuple):
    """Two things.

    Attributes:
        left: one.
    """
    left: int

@dataclass
class Setting:
    """A choice.

    Args:
        seed: of the draw.
    """
    seed: int = 0

def make(depth, *, size):
    """The arguments are those of `Child`."""
'''


@pytest.fixture
def public_api(monkeypatch):
    monkeypatch.syspath_prepend(BUILDER)
    return importlib.import_module("public_api")


def test_every_public_argument_is_described(public_api):
    api = public_api.PublicApi(griffe.load(ROOT / "torchlink"))
    assert api.faults() == []
    # The source is read, not run, so it could miss what Python exports.
    for module in api.modules:
        assert [*map(str, module.exports)] == importlib.import_module(module.path).__all__
    assert "samples in a block" in api.descriptions(api.find("OTFS", None)[0])["size"]


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("", "", None),
        ("depth: levels", "depth, size: levels", "has no argument 'depth, size'"),
        ("size, depth)", "size)", "Child has no argument 'depth'"),
        ("The other arguments are those of `Base`;", "Also", "Child: describe size"),
        ("(self, x): ...", "(self, x, y): ...", "Child.apply: describe y"),
        ("x: the input", "z: the input", "Base.apply: describe x"),
        ("left: int", "left: int; right: int", "Pair: describe right"),
        ("seed: int = 0", "seed: int = 0; trials: int = 1", "Setting: describe trials"),
        ("seed: of the draw.", "seed:", "Setting: describe seed"),
        ("*, size", "*, size, **more", "make: describe more"),
        ('"""Apply it."""', "...", "Base.apply has no docstring"),
        ("`Base.apply`", "`Base.undo`", "`Base.undo` is not public"),
        ("`Base.apply`", ":meth:`Base.apply`", "without a role"),
    ],
)
def test_faults_in_docstrings_are_found(public_api, tmp_path, old, new, fault):
    (tmp_path / "toy.py").write_text(TOY.replace(old, new))
    faults = public_api.PublicApi(griffe.load("toy", search_paths=[tmp_path])).faults()
    assert any(fault in each for each in faults) if fault else faults == []


def build(root, readme):
    """The manual of a small repository, with the project's settings but no theme or reference."""
    from mkdocs.commands.build import build
    from mkdocs.config import load_config

    picture = {"data": {"image/png": "AAAA", "text/plain": "<Figure>"}}
    cell = {"cell_type": "code", "source": ["draw()"], "outputs": [{"text": ["0.25"]}, picture]}
    files = {
        "README.md": f"# Home\n\n| Page |\n|---|\n| [Second](docs/b.md) |\n\n{readme}",
        "docs/a.md": "# First\n\n[script](../demo/run.py) [book](../demo/book.ipynb)",
        "docs/b.md": "# B\n\n## Eb/N0, and more\n\n![](../demo/ber.png) [all](../demo/)",
        "demo/run.py": "x = rows[0](missing.py)",
        "demo/book.ipynb": json.dumps({"cells": [cell]}),
        "demo/ber.png": "picture",
    }
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text, "utf-8")
    config = load_config(
        str(ROOT / "mkdocs.yml"),
        docs_dir=str(root / "docs"),
        site_dir=str(root / "site"),
        hooks=[str(BUILDER / name) for name in ("manual.py", "formulas.py")],
        plugins=[],
        use_directory_urls=False,
        theme={"name": None, "custom_dir": str(root / "demo")},
    )
    (root / "demo" / "main.html").write_text("{{ page.content }}")
    build(config)
    return config.nav


def test_the_site_carries_what_the_manual_links_to(tmp_path):
    nav = build(tmp_path, "[it](docs/b.md#ebn0-and-more)\n\n$$ ∑_k x_k $$")
    assert nav[1] == {"Manual": [{"Second": "docs/b.md"}, "docs/a.md"]}

    def page(name):
        return (tmp_path / "site" / name).read_text("utf-8")

    assert "<math" in page("index.html") and "<mo>&#x02211;</mo>" in page("index.html")
    assert 'href="../demo/run.py.html"' in page("docs/a.html")
    assert "missing" in page("demo/run.py.html")
    assert all(part in page("demo/book.ipynb.html") for part in ("draw", "0.25", "base64,AAAA"))
    assert 'href="demo/run.py.html"' in page("demo.html")
    assert page("demo/ber.png") == "picture"


@pytest.mark.parametrize(
    "readme", ["[x](demo/gone.py)", "![x](gone.png)", "[x](docs/b.md#gone)", r"$$ \gone x $$"]
)
def test_what_leads_nowhere_fails_the_build(tmp_path, caplog, readme):
    from mkdocs.exceptions import Abort

    with pytest.raises(Abort, match="strict mode"):
        build(tmp_path, readme)
    assert "gone" in caplog.text
