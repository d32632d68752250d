"""One small link for each part, for the suites that run them all."""

from support import (
    CHANNELS,
    DETECTORS,
    MAPPERS,
    NOT_UNITARY,
    SMALL,
    WAVEFORMS,
    per_user_link,
    spread,
)

import torchlink as tl
from torchlink import receivers
from torchlink.coding import Polar
from torchlink.frontend import SLM, FrontEnd
from torchlink.mapping import make_scma
from torchlink.waveforms import PilotCodes, Pilots


def link_of(mapper=None, waveform=None, channel=None, detector=None, **options):
    parts = (
        mapper or tl.QAM(),
        waveform or tl.WHTDM(**SMALL),
        channel or tl.TDL(),
        detector or tl.LMMSE(),
    )
    return tl.Link(*parts, **options)


def with_pilots(kind, estimator, rule, **options):
    waveform, channel = tl.OFDM(blocks=2), tl.Rayleigh(2)
    pilots = kind(waveform, **options)
    csi = estimator(waveform, channel, pilots, rule)
    return link_of(
        None, waveform, channel, pilots=pilots, csi=csi, slm=SLM(48, phases=8, blind=True)
    )


SHORT = {
    "cd_mamp": lambda: tl.CDMAMP(3),
    "banded": lambda: tl.CDMAMP(3, bandwidth=1),
    "mamp": lambda: tl.MAMP(3),
    "unrolled": lambda: tl.UnrolledCDMAMP(3),
}
LINKS = {
    **{
        f"mapper_{n}": lambda m=m: link_of(mapper=m(), detector=tl.EP(2))
        for n, m in MAPPERS.items()
    },
    **{f"waveform_{n}": lambda w=w: link_of(waveform=w()) for n, w in WAVEFORMS.items()},
    **{f"channel_{n}": lambda c=c: link_of(channel=c()) for n, c in CHANNELS.items()},
    **{f"detector_{n}": lambda d=d: link_of(detector=d()) for n, d in (DETECTORS | SHORT).items()},
    "waveform_matrix": lambda: link_of(waveform=NOT_UNITARY["matrix_tall"]()),
    "waveform_gfdm": lambda: link_of(waveform=NOT_UNITARY["gfdm"](), detector=tl.OneTap("zf")),
    "scma": lambda: link_of(
        make_scma(users=3, resources=3, trainable=True),
        tl.OFDM(6, 15, 2),
        detector=tl.MPA(cancellations=1),
    ),
    "noma": lambda: link_of(None, None, tl.Rayleigh(), tl.MPA(1), user_powers_db=[0, -6]),
    "per_user": per_user_link,
    "covariance": lambda: link_of(mapper=spread(4, 1, 4, 2)),
    "frame_csi": lambda: link_of(csi=receivers.FrameCSI()),
    "polar": lambda: link_of(code=Polar(8, 16)),
    "frontend": lambda: link_of(
        frontend=FrontEnd(clip_db=6, dac_bits=6, adc_bits=6, backoff_db=6, oversampling=2)
    ),
    "spline": lambda: with_pilots(Pilots, receivers.SplineEstimator, "auto"),
    "glrt": lambda: with_pilots(PilotCodes, receivers.LMMSEEstimator, "glrt"),
    "anchor": lambda: with_pilots(PilotCodes, receivers.LMMSEEstimator, "anchor", subblock=16),
    "correlation": lambda: with_pilots(PilotCodes, receivers.SplineEstimator, "correlation"),
}
