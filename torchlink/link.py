"""A whole link: bits in, LLRs out."""

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlink._bits import hard_bits, random_bits
from torchlink._checks import require
from torchlink._streams import stream
from torchlink._tensors import Layer, as_tensor, complex_normal
from torchlink.channels import Channel, Realisation, TapRealisation
from torchlink.channels.realisation import covers, prefix_needed
from torchlink.coding import Code
from torchlink.framing import Framing
from torchlink.frontend import SLM, FrontEnd
from torchlink.mapping import Mapper
from torchlink.receivers import CSI, Detector, FreshCSI, LMMSEEstimator, Operator
from torchlink.receivers.blind import blind_choice, check_blind
from torchlink.receivers.detection.base import alarm, per_frame
from torchlink.receivers.detection.linear import one_tap
from torchlink.receivers.operator import MultiUserOperator, separate
from torchlink.transforms.fourier import dft, idft
from torchlink.waveforms import Pilots, Waveform
from torchlink.waveforms.placement import Placement

MAX_FOOTPRINT = 2**26


@dataclass(frozen=True)
class Draw:
    """Everything random in a batch of frames; slicing it selects frames.

    Attributes:
        bits: ``[..., bits_per_frame]``.
        noise: of unit variance, ``[..., blocks, size]``, in the DFT of each block.
    """

    bits: Tensor
    channel: TapRealisation
    noise: Tensor

    def __getitem__(self, frames: slice) -> "Draw":
        return Draw(self.bits[frames], self.channel[frames], self.noise[frames])


class Observation(NamedTuple):
    """The arguments of a detector, and the LLRs of the pilots' bits if they carry any."""

    received: Tensor
    operator: Operator
    noise_var: Tensor
    index_llr: Tensor | None


class Link(Layer):
    """y = H·U·x + n, from the bits of a frame to their LLRs. Impossible links are refused here.

    Args:
        csi: by default the true channel or, with pilots, their LMMSE estimate.
        code_index_bits: let the code protect the index bits too, not only the symbol bits.
        shared_channel: all users see one channel, not one each.
        charge_prefix: count the energy of the prefix in Eb/N0.

    >>> from torchlink import AWGN, OFDM, QAM, OneTap
    >>> link = Link(QAM(16), OFDM(), AWGN(), OneTap())
    >>> bits = link.random_bits(8)
    >>> llr = link(bits, link.noise_var(snr_db=30))
    >>> llr.shape, bool(((llr > 0) == bits).all())
    (torch.Size([8, 4096]), True)
    """

    def __init__(
        self,
        mapper: Mapper,
        waveform: Waveform,
        channel: Channel,
        detector: Detector,
        *,
        csi: CSI | None = None,
        pilots: Pilots | None = None,
        slm: SLM | None = None,
        code: Code | None = None,
        frontend: FrontEnd | None = None,
        code_index_bits: bool = False,
        shared_channel: bool = False,
        charge_prefix: bool = False,
    ) -> None:
        super().__init__()
        if csi is None:
            csi = FreshCSI() if pilots is None else LMMSEEstimator(waveform, channel, pilots)
        self.mapper, self.waveform = mapper, waveform
        self.channel, self.detector = channel, detector
        self.csi, self.pilots, self.slm, self.frontend = csi, pilots, slm, frontend
        self.charge_prefix = charge_prefix
        self.channel_axes = (waveform.users,) if waveform.users > 1 and not shared_channel else ()
        self.data_symbols = waveform.symbols - (pilots.count if pilots else 0)
        self._check_parts()
        self.framing = Framing(
            mapper,
            code,
            blocks=waveform.blocks,
            users=waveform.users,
            groups=self.data_symbols // mapper.group_size,
            pilot_bits=pilots.bits if pilots else 0,
            code_index_bits=code_index_bits,
        )
        self.bits_per_frame = self.framing.bits
        self.to(mapper.anchor.device, mapper.anchor.dtype)
        self.footprint = self._check_receiver()

    def forward(
        self, bits: Tensor, noise_var: Tensor | float, generator: torch.Generator | None = None
    ) -> Tensor:
        """The LLRs of ``encode(bits)``, for bits ``[..., bits_per_frame]``, on fresh channels."""
        return self.llr(self._draw(bits, generator, generator), noise_var)

    def random_bits(self, frames: int, generator: torch.Generator | None = None) -> Tensor:
        return random_bits((frames, self.bits_per_frame), self.anchor, generator)

    def draw(self, frames: int, *seed: int | str) -> Draw:
        """The batch named by ``seed``. Bits, channels and noise have a stream each, so links
        with the same frame timing and channel model meet the same channels and noise."""
        bits, channel, noise = (
            stream(*seed, name, device=self.anchor.device) for name in ("bits", "channel", "noise")
        )
        return self._draw(self.random_bits(frames, bits), channel, noise)

    def encode(self, bits: Tensor) -> Tensor:
        """The bits that go on the air; without a code, ``bits`` themselves."""
        return self.framing(bits)

    def transmit(self, bits: Tensor) -> Tensor:
        """The samples ``[..., users, blocks, size]`` that leave each user, less the prefixes."""
        return self._radiate(self._symbols(*self.framing.split(self.encode(bits)))[0])

    def observe(self, draw: Draw, noise_var: Tensor | float) -> Observation:
        """Run everything up to the detector."""
        index_bits, data_bits = self.framing.split(self.encode(draw.bits))
        symbols, choice = self._symbols(index_bits, data_bits)
        noise_var = as_tensor(noise_var, draw.noise)
        received = self._receive(symbols, draw, noise_var[..., None, None])
        known = self.csi(received, draw.channel, per_frame(noise_var, received), index_bits)
        noise_var = noise_var + known.error_var
        placement = None
        if self.pilots is not None:
            placement = self.pilots.placement
            found = index_bits if known.index_llr is None else hard_bits(known.index_llr)
            received = received - self._operator(known.channel).apply(self.pilots(found))
        if self.slm is not None and choice is not None:
            if self.slm.blind:
                plain = self._operator(known.channel, placement)
                equalised = one_tap(received, plain, per_frame(noise_var, received))
                choice = blind_choice(*equalised, self.slm, self.mapper)
            placement = self.slm.placement(choice).inside(placement)
        operator = self._operator(known.channel, placement)
        index_llr = known.index_llr if self.framing.pilot_bits else None
        return Observation(received, operator, noise_var, index_llr)

    def llr(self, draw: Draw, noise_var: Tensor | float) -> Tensor:
        """The LLRs of ``encode(draw.bits)``."""
        *arguments, index_llr = self.observe(draw, noise_var)
        llr = self.detector(*arguments, self.mapper)
        return (llr if index_llr is None else torch.cat([index_llr, llr], -1)).flatten(-2)

    def decide(self, draw: Draw, noise_var: Tensor | float) -> Tensor:
        """The receiver's version of ``draw.bits``; NaN in a frame that met a NaN or an Inf."""
        if self.framing.code is not None:
            llr = self.llr(draw, noise_var)
            return self.framing.decode(llr) + alarm(llr, 1)
        received, operator, noise_var, index_llr = self.observe(draw, noise_var)
        bits = self.detector.decide(received, operator, noise_var, self.mapper)
        if index_llr is not None:
            bits = torch.cat([hard_bits(index_llr), bits], -1)
        return bits.flatten(-2)

    def compile_kernels(self) -> None:
        """Apply ``torch.compile`` in each layer where it pays. It needs a compiler."""
        for module in self.modules():
            if module is not self and hasattr(module, "compile_kernels"):
                module.compile_kernels()  # type: ignore[operator]

    def noise_var(
        self, *, snr_db: Tensor | float | None = None, ebn0_db: Tensor | float | None = None
    ) -> Tensor | float:
        """The noise variance per complex sample, from exactly one of the two ratios."""
        if snr_db is None and ebn0_db is not None:
            return self.energy_per_bit * 10 ** (-ebn0_db / 10)
        if snr_db is not None and ebn0_db is None:
            return 10 ** (-snr_db / 10)
        raise ValueError("give either snr_db or ebn0_db")

    @property
    def spectral_efficiency(self) -> float:
        """Information bits per sample, less SLM's side bits and, if it is charged, the prefix."""
        grid = self.waveform.grid
        side_bits = grid.blocks * (self.slm.side_bits if self.slm else 0)
        bits = self.bits_per_frame / (1 + side_bits / self.framing.channel_bits)
        return bits / (grid.samples if self.charge_prefix else grid.blocks * grid.size)

    @property
    def energy_per_bit(self) -> float:
        """Pilots cost energy; empty carriers do not."""
        return self._power / self.spectral_efficiency

    @property
    def _power(self) -> float:
        return self.waveform.symbols / self.waveform.size

    def _draw(
        self, bits: Tensor, channel: torch.Generator | None, noise: torch.Generator | None
    ) -> Draw:
        grid, batch = self.waveform.grid, bits.shape[:-1]
        return Draw(
            bits,
            self.channel(grid, (*batch, *self.channel_axes), channel),
            complex_normal((*batch, grid.blocks, grid.size), self.anchor, noise),
        )

    def _symbols(self, index_bits: Tensor, data_bits: Tensor) -> tuple[Tensor, Tensor | None]:
        """The input of the waveform, and the SLM candidate of each block."""

        def with_pilots(data: Tensor) -> Tensor:
            if self.pilots is None:
                return data
            return self.pilots.placement.apply(data) + self.pilots(index_bits)

        data, choice = self.mapper(data_bits), None
        if self.slm is not None:
            data, choice = self.slm(data, lambda each: self.waveform.modulate(with_pilots(each)))
        return with_pilots(data), choice

    def _radiate(self, symbols: Tensor) -> Tensor:
        samples = self.waveform.modulate(separate(symbols, self.waveform))
        if self.frontend is None:
            return samples
        return self.frontend(samples, self._power / self.waveform.users)

    def _receive(self, symbols: Tensor, draw: Draw, noise_var: Tensor) -> Tensor:
        channel = draw.channel
        if self.frontend is None and covers(channel.grid, channel.lags):
            clean = self._operator(channel).apply(symbols)
        else:
            samples = self._radiate(symbols)
            arrived = channel.propagate(samples if self.channel_axes else samples.sum(-3))
            clean = dft(arrived.sum(-3) if self.channel_axes else arrived)
        received = clean.addcmul_(draw.noise, noise_var.sqrt())
        if self.frontend is None:
            return received
        return dft(self.frontend.receive(idft(received), self._power + noise_var))

    def _operator(self, channel: Realisation, placement: Placement | None = None) -> Operator:
        kind = MultiUserOperator if self.channel_axes else Operator
        return kind(channel, self.waveform, placement)

    def _check_parts(self) -> None:
        waveform, n = self.waveform, self.mapper.group_size
        waveform.check()
        share = self.data_symbols // waveform.users
        require(
            share % n == 0,
            f"mapper.n={n} must divide the {share} data symbols that a user has in a block: "
            "change mapper.n or waveform.size",
        )
        first_group = self.mapper.group(torch.arange(self.data_symbols))[0]
        require(int(first_group[-1]) < share, "mapper.interleaved=true would mix the users")
        require(
            not (self.pilots and self.pilots.bits) or self.csi.reads_pilots,
            "pilots that carry bits need csi=lmmse or csi=spline",
        )
        if self.slm is not None:
            require(
                waveform.users == 1 and not waveform.spans_blocks,
                "slm needs a waveform with one user whose blocks are modulated one by one",
            )
            require(
                self.slm.symbols == self.data_symbols,
                f"slm has {self.slm.symbols} symbols, but a block has {self.data_symbols}",
            )
            if self.slm.blind:
                check_blind(self.slm, self.mapper)
        lags = self.channel.lags(waveform.grid)
        if not covers(waveform.grid, lags):
            warnings.warn(
                f"the prefix (waveform.cp={waveform.cp}) is shorter than the "
                f"{prefix_needed(lags)} samples that a channel of {len(lags)} taps needs: "
                "the blocks interfere, and the detector does not model it",
                stacklevel=3,
            )

    @torch.no_grad()
    def _check_receiver(self) -> int:
        """Let the detector refuse the link; return the working values that one frame needs."""
        draw = self.draw(1, "check")
        operator = self.observe(draw, 1.0).operator
        self.detector.check(operator, self.mapper)
        if self.framing.code is not None:
            self.mapper.llr(draw.noise.new_zeros(self.mapper.group_size), 1.0)
        widths = [
            self.detector.footprint(operator, self.mapper) * math.prod(self.channel_axes),
            self.mapper.footprint,
            self.slm.candidates if self.slm else 1,
            self.frontend.oversampling if self.frontend else 1,
        ]
        footprint = max(widths) * self.waveform.blocks * self.waveform.size
        require(
            footprint <= MAX_FOOTPRINT,
            f"one frame would need {footprint:.2g} working values (limit {MAX_FOOTPRINT:.2g}): "
            "use fewer waveform.blocks, or a matrix-free detector (one_tap, cd_mamp, mamp)",
        )
        return footprint
