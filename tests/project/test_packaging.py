"""The shape of the package: its imports, its start-up, and its wheel."""

import ast
import graphlib
import importlib
import os
import re
import subprocess
import sys
import zipfile

import pytest
from support import ROOT, table

LAYERS = [
    "io", "weights", "transforms", "coding", "mapping", "waveforms", "frontend", "channels",
    "sync", "operators", "precoding", "layout", "transmitter", "receivers", "link", "contracts",
]  # fmt: skip
ORDER = [
    *LAYERS, "interop", "simulation", "datasets", "selftest", "training", "reporting", "study",
    "cli",
]  # fmt: skip
OWNERS = {
    "hydra": "study cli",
    "omegaconf": "study cli",
    "lightning": "training cli simulation",
    "matplotlib": "reporting",
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, text=True, **options
    )


def test_imports_point_one_way():
    for path in (ROOT / "torchlink").rglob("*.py"):
        part = path.relative_to(ROOT / "torchlink").parts[0].removesuffix(".py")
        if part.startswith("__"):
            continue
        allowed = ORDER[: ORDER.index(part) + 1] if part in ORDER else []
        if part == "_released":  # an adapter stands beside the interface that it adapts
            allowed = LAYERS
        for package, *inner in imports(path):
            if package == "torchlink" and inner and not inner[0].startswith("_"):
                assert inner[0] in allowed, f"{path} imports {inner[0]}"
            assert part in OWNERS.get(package, part).split(), f"{path} imports {package}"


@pytest.mark.parametrize(
    "name", ["", *(part for part in ORDER if (ROOT / "torchlink" / part).is_dir())]
)
def test_public_names_are_documented(name):
    module = importlib.import_module(f"torchlink.{name}".rstrip("."))
    assert [each for each in module.__all__ if not getattr(module, each).__doc__] == []


def test_importing_is_light_and_a_ber_run_needs_no_lightning(tmp_path):
    program = """
import sys, torch
state = torch.get_rng_state(), torch.get_num_threads()
import torchlink
assert torch.equal(state[0], torch.get_rng_state()) and state[1] == torch.get_num_threads()
assert not {"hydra", "lightning", "matplotlib", "scipy", "sionna", "pywt"} & set(sys.modules)
from torchlink.cli import main
main()
assert not {"lightning", "sionna", "torch._dynamo"} & set(sys.modules)
"""
    python("-c", program, "budget=smoke", f"output_dir={tmp_path}")
    assert table(tmp_path)


def test_the_wheel_runs_from_an_empty_folder(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    site, empty = tmp_path / "site", tmp_path / "empty"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    empty.mkdir()
    assert (site / "torchlink" / "py.typed").exists()
    program = """
import hydra
from torchlink.cli import catalogue, main
with hydra.initialize_config_dir(str(catalogue.CONFIG_DIR), version_base="1.3"):
    for file in (catalogue.CONFIG_DIR / "experiment").iterdir():
        print(file, len(hydra.compose("config", [f"experiment={file.stem}"]).curves))
main()
"""
    arguments = "experiment=quickstart", "budget=smoke", "output_dir=out"
    output = python(
        "-c", program, *arguments, cwd=empty, env=os.environ | {"PYTHONPATH": str(site)}
    ).stdout
    assert output.count(str(site)) == len(list((ROOT / "configs" / "experiment").iterdir()))
    assert len({row["curve"] for row in table(empty / "out")}) == 5


def test_the_readers_build_on_each_other_in_one_order():
    order = [
        "wording", "numbers", "limits", "disk", "readings", "formats", "arrays", "tables",
        "any_format", "matrices", "sigmf_files", "channels", "correlations", "mapping",
        "modulators", "parity_checks", "precoders", "reference",
    ]  # fmt: skip
    folder = ROOT / "torchlink" / "io"
    for path in set(folder.rglob("*.py")) - {folder / "__init__.py"}:
        place = order.index(path.relative_to(folder).parts[0].removesuffix(".py"))
        for module in imports(path):
            assert module[0] != "torch", path
            assert module[:2] != ["torchlink", "io"] or module[2] in order[: place + 1], path


def test_no_files_import_each_other_in_a_circle():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "torchlink").rglob("*.py")
    }

    def targets(path):
        """Also those inside functions and for type checkers only."""
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                yield from (name if name in files else node.module for name in inner)

    graph = {name: set(targets(path)) & set(files) for name, path in files.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(files)
    assert "torchlink.layout" in graph["torchlink.transmitter"]


def test_importing_needs_no_private_name_of_pytorch_and_adds_no_import_hook():
    program = """
import sys, torch, torch.utils._python_dispatch as modes
private = [
    (torch._C, "_functorch"), (torch._C, "_DisableFuncTorch"), (modes, "_disable_current_modes")
]
hidden = [(owner, name, getattr(owner, name)) for owner, name in private]
for owner, name, _ in hidden:
    delattr(owner, name)
hooks = list(sys.meta_path), list(sys.path_hooks)
from torchlink import EP, QAM, TDL, WHTDM, Link
import torchlink.receivers.ep
assert (sys.meta_path, sys.path_hooks) == hooks
for owner, name, value in hidden:  # PyTorch itself still needs them.
    setattr(owner, name, value)
link = Link(QAM(4, trainable=True), WHTDM(blocks=1), TDL(), EP())
draw = link.draw(4, 0)
llr = link.llr(draw, 1e-4)
llr.sum().backward()
assert ((llr > 0) == draw.bits).all()
"""
    python("-c", program)


def test_only_the_adapters_for_released_programs_inspect_a_class():
    asks = re.compile(r"is_built_in|\binspect\.|signature_of|\boverrides\(|__module__")
    for path in (ROOT / "torchlink").rglob("*.py"):
        assert "_released" in path.parts or not asks.search(path.read_text()), path
