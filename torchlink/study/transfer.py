"""Giving a measured link the weights of the link that was trained for it."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchlink._core.checks import require
from torchlink.link import Link
from torchlink.weights import TRAINED_SNR, marks_for, plain_name, without_marks

Tensors = dict[str, Tensor]


class Transfer:
    """Loads the trained parts that both links have.

    A part without parameters is loaded only if both links set it alike. Its tensors may then have
    come from a file or a random draw, and the trained parts are made for those.

    Args:
        source: the link that is trained.
        target: the link that is measured.
        settings: the identity of the target, with that of the source under ``train.link``.
        advice: what to do about a trained part that has other shapes in the target.

    Attributes:
        loaded: the trained parts that both links have.
        left_out: those that only the source has.
        untrained: the target's parts that have parameters, and get no weights.
    """

    def __init__(
        self, source: Link, target: Link, settings: Mapping[str, Any], advice: str
    ) -> None:
        self.source = source
        self.target = target
        theirs = _tensors_by_part(source)
        own = _tensors_by_part(target)
        trained = [part for part, tensors in theirs.items() if _has_parameters(tensors)]
        self.loaded = [part for part in trained if theirs[part].keys() & own.get(part, {}).keys()]
        self.left_out = [part for part in trained if part not in self.loaded]
        self.untrained = [p for p in own if _has_parameters(own[p]) and p not in self.loaded]
        for part in self.loaded:
            for name in theirs[part] | own[part]:
                shapes = [_shape(tensors[part].get(name)) for tensors in (own, theirs)]
                require(
                    shapes[0] == shapes[1],
                    f"{name} is {shapes[0]} in this link but {shapes[1]} in the trained one: "
                    f"{advice}",
                )
        fixed = [
            part
            for part in theirs
            if part not in trained and _shapes(theirs[part]) == _shapes(own.get(part, {}))
        ]
        self._copied = self.loaded + [part for part in fixed if _set_alike(part, settings)]
        self._kept = [part for part in fixed if part not in self._copied]

    def keeps_other_tensors(self) -> bool:
        """Whether the target keeps a fixed part whose values differ from the source's."""
        theirs = _tensors_by_part(self.source)
        own = _tensors_by_part(self.target)
        return any(
            not torch.equal(tensor, theirs[part][name].to(tensor))
            for part in self._kept
            for name, tensor in own[part].items()
        )

    def load(self) -> None:
        """Copy the source's present values, and the SNRs at which they were trained."""
        theirs = _tensors_by_part(self.source)
        values = {name: each for part in self._copied for name, each in theirs[part].items()}
        own = self.target.state_dict()
        state = {name: values.get(plain_name(name), own[name]) for name in without_marks(own)}
        for link, is_source in ((self.source, True), (self.target, False)):
            entries = {plain_name(name): each for name, each in link.state_dict().items()}
            for name, mark in marks_for(self.target, entries).items():
                if (name.partition(".")[0] in self._copied) == is_source:
                    state[name] = mark
        self.target.load_state_dict(state)
        layers = dict(self.source.named_modules())
        for name, layer in self.target.named_modules():
            if name in layers and name.partition(".")[0] in self.loaded:
                vars(layer)[TRAINED_SNR] = vars(layers[name]).get(TRAINED_SNR)


def _tensors_by_part(link: Link) -> dict[str, Tensors]:
    """A tensor that several parts share counts for the first of them."""
    parts: dict[str, Tensors] = {}
    seen = set()
    for name, tensor in without_marks(link.state_dict(keep_vars=True)).items():
        if isinstance(tensor, Tensor) and id(tensor) not in seen:
            seen.add(id(tensor))
            parts.setdefault(name.partition(".")[0], {})[plain_name(name)] = tensor
    return parts


def _has_parameters(tensors: Tensors) -> bool:
    return any(isinstance(tensor, nn.Parameter) for tensor in tensors.values())


def _shape(tensor: Tensor | None) -> str:
    return "absent" if tensor is None else f"of shape {list(tensor.shape)}"


def _shapes(tensors: Tensors) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in tensors.items()}


def _set_alike(part: str, settings: Mapping[str, Any]) -> bool:
    group = "code" if part == "framing" else part
    keys = {key.removeprefix("train.link.") for key in settings}
    if not settings.get(f"{group}.weights"):
        keys.discard(f"{group}.weights")  # what the source has loaded is passed on
    return all(
        settings.get(key) == settings.get(f"train.link.{key}")
        for key in keys
        if key.partition(".")[0] == group
    )
