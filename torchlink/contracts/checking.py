"""Trying a part against the rules of its interface."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from torchlink._core.checks import require, warn
from torchlink._core.precision import strict_float32
from torchlink._core.seeds import global_seed
from torchlink.channels import TDL, Channel
from torchlink.coding import Code
from torchlink.contracts import sending, stages
from torchlink.contracts.channel import contract_on
from torchlink.contracts.estimation import ESTIMATION, Trial, trials_of
from torchlink.contracts.pilots import PILOTS
from torchlink.contracts.precoding import PRECODER, OnArray
from torchlink.contracts.receiving import RECEIVING
from torchlink.contracts.rules import Contract, Rule
from torchlink.frontend.stages import StageSource
from torchlink.link import Link
from torchlink.mapping import QAM, IndexMapper, Mapper, Spreading
from torchlink.operators.antennas import Antennas
from torchlink.precoding import Precoder
from torchlink.receivers import ChannelEstimator, Detector, ModelReceiver, Receiver
from torchlink.waveforms import OFDM, Grid, PilotPattern, Waveform

ALONE = {
    Mapper: sending.MAPPER,
    Code: sending.CODE,
    Waveform: sending.WAVEFORM,
    PilotPattern: PILOTS,
}
ROLES = {Detector: "detector", Receiver: "receiver"}


def check(part: nn.Module | Spreading) -> None:
    """Raise ``ValueError`` with each rule of its interface that ``part`` breaks.

    What would only fail or stall on a GPU is a warning. The part itself is left as it is.

    Args:
        part: a mapper, spreading, code, waveform, pilot pattern, precoder, stage, channel,
            detector, estimator or receiver. The last three are tried on QPSK and the default OFDM
            and TDL.
            An estimator is tried on a comb, or on the parts that it was built from, and with
            several antennas too. Or a link, to try all its parts as they are set up there.

    >>> check(QAM(16))
    """
    broken = []
    with torch.no_grad(), strict_float32(), global_seed("contract"):
        for name, subject, contract in _subjects(part):
            first, *others = contract.rules
            faults = _faults(name, subject, [first])
            if not faults:
                faults = _faults(name, subject, [*others, contract.precision])
            for fault in [] if faults else _faults(name, subject, [contract.gpu]):
                warn(fault)
            broken += faults
    require(not broken, "\n".join(broken))


def _subjects(part: Any, grid: Grid | None = None) -> Iterator[tuple[str, nn.Module, Contract]]:
    name = type(part).__name__
    if isinstance(part, Link):
        for each in (part.mapper, part.waveform, part.channel, part.pilots, part.framing.code):
            yield from _subjects(each, part.waveform.grid) if each is not None else ()
        if part.precoder is not None:
            array = OnArray(part.precoder, part.layout.physical_antennas, part.waveform.grid)
            yield type(part.precoder).__name__, array, PRECODER
        if part.frontend is not None:
            contract = stages.contract_on(part.waveform.grid, part.layout.physical_antennas)
            yield type(part.frontend).__name__, stages.WithFrontEnd(part.frontend), contract
        if isinstance(part.receiver, ModelReceiver):
            yield type(part.receiver.csi).__name__, Trial(part.receiver.csi, part), ESTIMATION
        own = [part.receiver] if part.detector is None else [part.detector, part.csi]
        yield " with ".join(type(each).__name__ for each in own), part, RECEIVING
    elif isinstance(part, Channel):
        yield name, part, contract_on(grid or Grid())
    elif isinstance(part, Precoder):
        yield name, OnArray(copy.deepcopy(part), None, Grid()), PRECODER
    elif isinstance(part, StageSource):
        yield name, stages.WithFrontEnd(part), stages.contract_on(Grid(), Antennas(rx=2, tx=2))
    elif isinstance(part, Spreading):
        yield name, IndexMapper(4, 1, spreading=part), sending.MAPPER
    elif isinstance(part, ChannelEstimator):
        for title, trial in trials_of(part):
            yield title, trial, ESTIMATION
    elif isinstance(part, Detector | Receiver):
        [role] = (role for kind, role in ROLES.items() if isinstance(part, kind))
        parts: dict[str, Any] = {role: copy.deepcopy(part)}
        yield name, Link(QAM(), OFDM(), TDL(), **parts), RECEIVING
    else:
        kinds = [kind for kind in ALONE if isinstance(part, kind)]
        require(bool(kinds), f"{name} implements none of torchlink's interfaces: subclass one")
        yield name, part, ALONE[kinds[0]]


def _faults(name: str, subject: nn.Module, rules: list[Rule]) -> list[str]:
    faults = []
    for rule in rules:
        try:
            rule(copy.deepcopy(subject).cpu().eval())
        except Exception as error:  # whatever a part raises, it has broken the rule
            found = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
            title = rule.__name__.replace("_", " ")
            faults.append(f"{name} breaks the rule '{title}': {rule.__doc__}; but {found}")
    return faults
