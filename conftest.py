import gc
from importlib.util import find_spec

import fast_hydra
import pytest
import torch
from hypothesis import settings

collect_ignore = ["torchlink/_released/paths"]  # Each stub gives a module that is collected anyway.
if not find_spec("sionna"):  # It cannot be installed beside the lowest versions.
    collect_ignore.append("tests/interop")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # pytest-xdist supplies the parallelism


def pytest_collection_finish():
    # Otherwise each full collection walks through all of PyTorch and all the tests.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="session")
def _fast_hydra():
    with pytest.MonkeyPatch.context() as patch:
        fast_hydra.install(patch)
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _drafts(request, monkeypatch):
    """Saving a figure takes longer than a test's run, so most tests only build theirs."""

    def save_draft(figure, folder, name):
        if request.node.get_closest_marker("drawn"):
            figure.set_layout_engine(None)
            figure.draw_without_rendering()
        for suffix in ("png", "pdf"):
            (folder / f"{name}.{suffix}").write_text("draft")

    if not request.node.get_closest_marker("saved"):
        monkeypatch.setattr("torchlink.study.outputs.save_figure", save_draft)
