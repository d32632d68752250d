"""The built-in front end: clipper, converters and amplifier."""

from typing import Literal

from torch import Tensor, nn

from torchlink._core.checks import require_range
from torchlink.frontend.blockwise import distort_received_blocks, distort_sent_blocks
from torchlink.frontend.distortion import Clipper, Quantiser, RappAmplifier
from torchlink.frontend.measures import MAX_OVERSAMPLING, downsample, oversample
from torchlink.frontend.stages import Signal, Stages, StageSource


class FrontEnd(StageSource):
    """Clipper, DAC and amplifier at the transmitter, and an ADC at the receiver.

    Each exists if its level or bit count is given. The nominal power is that of the samples which
    carry a signal, so zero padding does not lower it. Each block is interpolated periodically and
    gets its prefix afterwards. The receiver does not correct the gain that compression takes away.

    Args:
        clip_db: the clipper's limit, in dB above the nominal RMS.
        clip: what it limits: the ``envelope``, or with ``iq`` each part.
        dac_bits: the DAC's bits for each of I and Q.
        adc_bits: the ADC's, likewise.
        full_scale_db: of both converters, in dB above the nominal RMS of one part.
        backoff_db: the amplifier's saturation power, in dB above the nominal power.
        smoothness: p of the `RappAmplifier`.
        oversampling: the rate of the transmitter's stages over the sample rate. At 1 all distortion
            lands in the band; above 1, what falls outside it is filtered away.

    Method args:
        blocks: samples without prefixes, complex ``[..., size]``.
        power: their nominal mean power, linear.
    """

    def __init__(
        self,
        *,
        clip_db: float | None = None,
        clip: Literal["envelope", "iq"] = "envelope",
        dac_bits: int | None = None,
        adc_bits: int | None = None,
        full_scale_db: float = 12.0,
        backoff_db: float | None = None,
        smoothness: float = 2.0,
        oversampling: int = 1,
    ) -> None:
        super().__init__()
        require_range("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        self.oversampling = oversampling
        self.stages = nn.Sequential()
        if clip_db is not None:
            self.stages.append(Clipper(clip_db, clip))
        if dac_bits is not None:
            self.stages.append(Quantiser(dac_bits, full_scale_db))
        if backoff_db is not None:
            self.stages.append(RappAmplifier(backoff_db, smoothness))
        self.adc = None if adc_bits is None else Quantiser(adc_bits, full_scale_db)

    def forward(self, blocks: Tensor, power: float = 1.0) -> Tensor:
        """The transmitter's output within the band, ``[..., size]``."""
        return downsample(self.radiate(blocks, power), self.oversampling)

    def radiate(self, blocks: Tensor, power: float = 1.0) -> Tensor:
        """The output ``[..., oversampling * size]``, with what it spills outside the band."""
        return self.stages(oversample(blocks, self.oversampling) * power**-0.5) * power**0.5

    def receive(self, samples: Tensor, power: Tensor | float = 1.0) -> Tensor:
        """The ADC's output, shaped like ``samples``.

        Args:
            samples: complex, of any shape.
            power: their nominal mean power with the noise; a number, or broadcasts against them.
        """
        return self._quantised(samples, power)

    def _by_end(self) -> Stages:
        return Stages((self._transmit_stage,), (self._receive_stage,), self.oversampling)

    def _transmit_stage(self, signal: Signal) -> Signal:
        return distort_sent_blocks(self, signal)

    def _receive_stage(self, signal: Signal) -> Signal:
        return distort_received_blocks(self.receive, signal, in_prefixes=self._quantised)

    def _quantised(self, samples: Tensor, power: Tensor | float) -> Tensor:
        if self.adc is None:
            return samples
        return self.adc(samples * power**-0.5) * power**0.5
