"""Weights files: tensors and plain values only, so that loading executes nothing."""

import io
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchlink._checks import require
from torchlink._files import existing_file, write_atomically

__all__ = ["load_weights", "save_weights"]

FORMAT_VERSION = 1
PRETRAINED = "pretrained"  # in place of a path: the weights that come with the package
SHIPPED = Path(__file__).parent / "pretrained"


def save_weights(module: nn.Module, path: str | Path) -> None:
    """Write the ``state_dict`` of a link or of any other module.

    Args:
        module: the link, or a part of one.
        path: the file, which is replaced whole or not at all.
    """
    state = {name: value.cpu() for name, value in module.state_dict().items()}
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, "state": state}, buffer)
    write_atomically(Path(path), buffer.getvalue())


def load_weights(module: nn.Module, path: str | Path, part: str | None = None) -> None:
    """Load a weights file into ``module``, or raise ``ValueError`` and change nothing.

    Args:
        module: a link or a part of one, built as the saved one was.
        path: the file. ``"pretrained"`` stands for the weights that come with torchlink; a file of
            that name is ``"./pretrained"``.
        part: which part of a saved link ``module`` is, such as ``"detector"``.
    """
    if path == PRETRAINED:
        path, part = weights_file(path, type(module)), "detector"
    prefix = f"{part}." if part else ""
    saved = {name: value for name, value in _read(path).items() if name.startswith(prefix)}
    wanted = module.state_dict(prefix=prefix)
    require(bool(saved), f"{path}: holds no weights for the {part or 'link'}")
    for name in [*wanted, *saved]:
        found, needed = (_describe(state.get(name)) for state in (saved, wanted))
        require(
            found == needed,
            f"{path}: {name} is {found} in the file but {needed} in this link; "
            "use the layers, sizes and orders that it was trained with",
        )
        require(bool(saved[name].isfinite().all()), f"{path}: {name} holds NaN or Inf")
    module.load_state_dict({name.removeprefix(prefix): value for name, value in saved.items()})


def weights_file(path: str | Path, kind: Any) -> Path:
    """The file that ``path`` means for a layer of the class ``kind``."""
    if path != PRETRAINED:
        return existing_file(path)
    name = getattr(kind, "pretrained_file", None)
    require(
        name is not None,
        f"{kind.__name__} has no pretrained weights: use detector=unrolled "
        "detector.weights=pretrained, which in Python is UnrolledEP.pretrained()",
    )
    return SHIPPED / str(name)


def _describe(tensor: Tensor | None) -> str:
    return "absent" if tensor is None else f"of shape {list(tensor.shape)}"


def _read(path: str | Path) -> dict[str, Tensor]:
    path = existing_file(path)
    foreign = f"{path}: damaged, or not a weights file written by torchlink"
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
        version, state = int(content["format_version"]), dict(content["state"])
    except Exception as error:  # torch.load raises a dozen types on foreign files
        raise ValueError(foreign) from error
    require(version <= FORMAT_VERSION, f"{path}: format {version} is newer; upgrade torchlink")
    require(all(isinstance(value, Tensor) for value in state.values()), foreign)
    return state
