"""Weights files: tensors and plain values only, so that loading executes nothing."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchlink._core.checks import require
from torchlink.io.disk import existing_file, write_atomically

__all__ = ["load_weights", "save_weights"]

Range = tuple[float, float]

FORMAT_VERSION = 1
PRETRAINED = "pretrained"  # in place of a path: the weights that come with the package
FORMER_PRETRAINED = "pretrained_0_2"  # those that came with release 0.2
SHIPPED = Path(__file__).parent / "pretrained"
FORMER_FILES = {"unrolled_ep.pt": "unrolled_ep_0_2.pt"}
# An entry whose name starts so holds no weights, but says how they are used. It may be absent.
MARK = "_marked_"
TRAINED_SNR = "_trained_snr_db"  # the attribute in which a trained layer keeps its range of SNRs


def save_weights(module: nn.Module, path: str | Path) -> None:
    """Write the ``state_dict`` of a link or of any other module.

    Args:
        module: the link, or a part of one.
        path: the file, which is replaced whole or not at all.
    """
    state = {plain_name(name): value.cpu() for name, value in module.state_dict().items()}
    content = {"format_version": FORMAT_VERSION, "state": state}
    if ranges := trained_ranges(module):
        content["trained_snr_db"] = ranges
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomically(Path(path), buffer.getvalue())


def load_weights(module: nn.Module, path: str | Path, part: str | None = None) -> None:
    """Load a weights file into ``module``, or raise ``ValueError`` and change nothing.

    Args:
        module: a link or a part of one, built as the saved one was.
        path: the file. ``"pretrained"`` stands for the best weights that come with torchlink, and
            ``"pretrained_0_2"`` for those of release 0.2. A file of such a name is
            ``"./pretrained"``.
        part: which part of a saved link ``module`` is, such as ``"detector"``.
    """
    if is_shipped(path):
        path = weights_file(path, type(getattr(module, "_orig_mod", module)))
        part = "detector"
    prefix = f"{part}." if part else ""
    state, ranges = _read(path)
    if part == "code" and not any(name.startswith(prefix) for name in state):
        prefix = "framing.code."  # where a link keeps it
    saved = {name: value for name, value in state.items() if name.startswith(prefix)}
    require(bool(saved), f"{path}: holds no weights for the {part or 'link'}")
    own = without_marks(module.state_dict())
    wanted = {prefix + plain_name(name): value for name, value in own.items()}
    _require_fit(path, without_marks(saved), wanted)
    values = {name: saved[prefix + plain_name(name)] for name in own}
    module.load_state_dict(values | marks_for(module, saved, prefix))
    for name, layer in module.named_modules():
        vars(layer)[TRAINED_SNR] = ranges.get(prefix + _prefix_of(name))


def weights_file(path: str | Path, kind: Any) -> Path:
    """The file that ``path`` means for a layer of the class ``kind``."""
    if not is_shipped(path):
        return existing_file(path)
    name = getattr(kind, "pretrained_file", None)
    require(
        name is not None,
        f"{kind.__name__} has no pretrained weights: use detector=unrolled "
        "detector.weights=pretrained, which in Python is UnrolledEP.pretrained()",
    )
    former = SHIPPED / FORMER_FILES.get(str(name), str(name))
    return SHIPPED / str(name) if path == PRETRAINED else former


def is_shipped(path: object) -> bool:
    """Whether it is the name of weights that come with the package."""
    return path in (PRETRAINED, FORMER_PRETRAINED)


def without_marks(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: value for name, value in state.items() if not _is_mark(name)}


def marks_for(
    module: nn.Module, state: Mapping[str, Tensor], prefix: str = ""
) -> dict[str, Tensor]:
    """The marks in ``state``, by the names that they would have in ``module``."""
    layers = {prefix + _prefix_of(name): name for name, _ in module.named_modules()}
    marks = {}
    for name, value in state.items():
        mark = name.rpartition(".")[2]
        layer = layers.get(name.removesuffix(mark))
        if _is_mark(name) and layer is not None:
            marks[f"{layer}.{mark}".lstrip(".")] = value
    return marks


def _is_mark(name: str) -> bool:
    return name.rpartition(".")[2].startswith(MARK)


def plain_name(name: str) -> str:
    """A tensor's name without the levels that ``torch.compile`` puts into it."""
    return name.replace("_orig_mod.", "")


def note_trained_snr(module: nn.Module, snr_db: Range) -> None:
    """Remember this range of SNRs in each layer that has parameters in training."""
    for layer in module.modules():
        if any(parameter.requires_grad for parameter in layer.parameters(recurse=False)):
            vars(layer)[TRAINED_SNR] = snr_db


def trained_ranges(module: nn.Module) -> dict[str, Range]:
    """The SNRs in dB at which its layers were trained, by the prefix of their tensors' names."""
    ranges = {name: vars(layer).get(TRAINED_SNR) for name, layer in module.named_modules()}
    return {_prefix_of(name): ends for name, ends in ranges.items() if ends is not None}


def trained_snr_db(module: nn.Module) -> Range | None:
    """The SNRs in dB that all of its trained layers have seen, if any of them is known."""
    ranges = trained_ranges(module).values()
    if not ranges:
        return None
    return max(low for low, _ in ranges), min(high for _, high in ranges)


def _prefix_of(layer_name: str) -> str:
    return plain_name(f"{layer_name}.").lstrip(".")


def _require_fit(
    path: str | Path, saved: Mapping[str, Tensor], wanted: Mapping[str, Tensor]
) -> None:
    for name in [*wanted, *saved]:
        found, needed = (_describe(state.get(name)) for state in (saved, wanted))
        if found != needed:
            raise ValueError(
                f"{path}: {name} is {found} in the file but {needed} in this link; use the layers, "
                f"sizes and orders that it was trained with{_offer_of_a_part(saved, wanted)}"
            )
        require(
            wanted[name].is_complex() or not saved[name].is_complex(),
            f"{path}: {name} is complex in the file but real in this link; use the layers that it "
            "was trained with",
        )
        require(bool(saved[name].isfinite().all()), f"{path}: {name} holds NaN or Inf")


def _offer_of_a_part(saved: Mapping[str, Tensor], wanted: Mapping[str, Tensor]) -> str:
    """Advice on the parts of a link that the file does fit, if there are any."""

    def shapes(state: Mapping[str, Tensor], part: str) -> dict[str, torch.Size]:
        return {name: each.shape for name, each in state.items() if name.startswith(f"{part}.")}

    keys = [
        f"++{part}.weights=FILE"
        for part in ("mapper", "waveform", "pilots", "slm", "csi", "detector", "receiver")
        if shapes(saved, part) and shapes(saved, part) == shapes(wanted, part)
    ]
    return f", or load a part alone: {' or '.join(keys)}" if keys else ""


def _describe(tensor: Tensor | None) -> str:
    return "absent" if tensor is None else f"of shape {list(tensor.shape)}"


def _read(path: str | Path) -> tuple[dict[str, Tensor], dict[str, Range]]:
    """The tensors by name, and the SNRs at which the layers were trained."""
    path = existing_file(path)
    foreign = f"{path}: damaged, or not a weights file written by torchlink"
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
        version = int(content["format_version"])
        state = {plain_name(name): value for name, value in content["state"].items()}
        stated = content.get("trained_snr_db", {})
        ranges = {name: (float(low), float(high)) for name, (low, high) in stated.items()}
    except Exception as error:  # torch.load raises a dozen types on foreign files
        raise ValueError(foreign) from error
    require(version <= FORMAT_VERSION, f"{path}: format {version} is newer; upgrade torchlink")
    require(all(isinstance(value, Tensor) for value in state.values()), foreign)
    return state, ranges
