"""What is checked before a link is measured, since its parts may have changed."""

from torch import nn

from torchlink._core.checks import warn
from torchlink._core.settings import count_as_trained, is_untrained
from torchlink._core.tensors import evaluating
from torchlink._core.tracing import has_values
from torchlink.channels.checks import check_channel
from torchlink.coding.noiseless import noiseless_failure
from torchlink.coding.soft_decoder import ignores_message_llr
from torchlink.link.link import Link
from torchlink.link.power import check_power, check_stage_power
from torchlink.link.radio_checks import check_radio
from torchlink.mapping import QAM, IndexMapper
from torchlink.mapping.noiseless import noiseless_failure as mapper_failure


def check_measurable(link: Link) -> None:
    """Refuse a link whose power makes its SNR untrue, and warn of parts that were never trained."""
    with evaluating(link):
        check_power(link)
        antennas = link.layout.overlap.of_one_user(link.layout.physical_antennas)
        check_channel(link.channel, link.waveform.grid, antennas.pair_axes)
        check_stage_power(link)
        check_radio(link)
        check_mapper(link)
        check_overload(link)
        check_antennas_in_use(link)
        check_code(link)
        check_bit_interleaver(link)
        check_decisions(link)
    if untrained := [name for name, part in named_parts(link).items() if is_untrained(part)]:
        warn(
            f"the {' and the '.join(untrained)} is measured untrained, with the parameters that it "
            "was built with: train it (task=train), or load weights"
        )


def note_fruitless_training(link: Link, name: str) -> None:
    """After a training that kept every first weight, say that, in place of "untrained"."""
    parts = [
        part
        for part in named_parts(link).values()
        if any(parameter.requires_grad for parameter in part.parameters())
    ]
    if parts and all(map(is_untrained, parts)):
        warn(f"training {name} found nothing better than its first weights, so those are measured")
        for part in parts:
            count_as_trained(part)


def named_parts(link: Link) -> dict[str, nn.Module]:
    """The link's layers by their config groups. The code is stored inside the framing."""
    parts = dict(link.named_children())
    del parts["framing"]
    if link.framing.code is not None:
        parts["code"] = link.framing.code
    return parts


def as_link(link: Link) -> Link:
    """The link inside what ``torch.compile`` returns, or ``link`` itself."""
    return getattr(link, "_orig_mod", link)


def check_mapper(link: Link) -> None:
    """Warn of spreading that fails without noise, since its error floor is not the channel's."""
    mapper = link.mapper
    if not isinstance(mapper, IndexMapper) or mapper.matrices is None:
        return
    if has_values(link.anchor) and (failure := mapper_failure(mapper)):
        warn(f"the mapper has an error floor at any SNR, since {failure}")


def check_overload(link: Link) -> None:
    """Warn of a linear detector for more overlapping users than its antennas can part."""
    layout = link.layout
    if layout.overlap.users == 1 or not getattr(link.detector, "is_linear", False):
        return
    occupancy = link.mapper.occupancy()
    streams = int(occupancy.sum(0).max()) * layout.antennas.tx // len(occupancy)
    if streams > layout.antennas.rx:
        warn(
            f"{streams} streams of overlapping users share a resource, and a linear detector can "
            f"part only rx_antennas={layout.antennas.rx}, so it has an error floor at any SNR: use "
            "detector=mpa, ml or ep"
        )


def check_antennas_in_use(link: Link) -> None:
    """Warn of a linear detector that has to find more antennas of one mapper than it can part."""
    mapper = link.mapper
    is_linear = getattr(link.detector, "is_linear", False)
    if mapper.antennas == 1 or not is_linear or not has_values(link.anchor):
        return
    powers = mapper.sparse_powers(mapper.antennas)
    in_use = mapper.antennas if powers is None else int((powers > 0).sum())
    if in_use > link.rx_antennas:
        warn(
            f"a linear detector estimates all {in_use} transmit antennas, active or not, and can "
            f"part only rx_antennas={link.rx_antennas}, so it has an error floor at any SNR: use "
            "detector=ml or ep"
        )


def check_code(link: Link) -> None:
    """Warn of a code that fails without noise, since its error floor is not the channel's."""
    code = link.framing.code
    if code is None or is_untrained(code) or not has_values(link.anchor):
        return
    if failure := noiseless_failure(code, link.anchor):
        warn(f"the code has an error floor at any SNR, since {failure}")


def check_decisions(link: Link) -> None:
    """Warn of a trained decoder that a measurement would pass by."""
    code = link.framing.code
    if code is None or not list(code.parameters()) or not has_values(link.anchor):
        return
    if ignores_message_llr(code, link.anchor):
        warn(
            f"{type(code).__name__}.decode does not give the signs of its message_llr, so the BER "
            "is not that of the decoder that loss.decoded trains: subclass SoftDecoder"
        )


def check_bit_interleaver(link: Link) -> None:
    """Say what a code loses against 5G's, unless the user has chosen that."""
    code = link.framing.code
    if code is None or code.bit_interleaver is not None or not link.framing.can_interleave_bits:
        return
    if isinstance(link.mapper, QAM) and link.mapper.order >= 16:
        warn(
            "the LDPC code runs without 5G's bit interleaver, which costs up to 0.8 dB from 16QAM "
            "up: set code.bit_interleaver=true, or false to keep it off without this warning"
        )
