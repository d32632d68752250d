"""Faults of earlier releases, and what becomes of the stored counts that they have touched.

Such counts move into a subfolder, which is a run folder of its own, and their curve is measured
anew. To record a correction, add a line to `CORRECTIONS`.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchlink import __version__
from torchlink._core.checks import warn
from torchlink._released import stored_runs
from torchlink.channels import Kronecker, Varied
from torchlink.interop import SionnaChannel
from torchlink.io.disk import newest, write_atomically
from torchlink.receivers import (
    CDMAMP,
    EP,
    LMMSE,
    MAMP,
    MRC,
    OAMP,
    FreshCSI,
    IterativeEstimator,
    OneTap,
    ThresholdEstimator,
)
from torchlink.receivers.estimation.interpolating import PilotEstimator
from torchlink.receivers.estimation.sources import bins_of_each_channel
from torchlink.receivers.solvers.auto import MAX_EXACT_SIZE, MAX_TALLNESS
from torchlink.simulation.folder import COUNTS, MARKER, Record
from torchlink.study.series import Series
from torchlink.sync.delays import fixed_offset_hz

FIRST_RELEASE = "0.1.0"  # its records state no version


@dataclass(frozen=True)
class Correction:
    """One fault that has been corrected.

    Attributes:
        release: the first one without the fault.
        fault: what was wrong, in words for the user.
        touches: whether the fault changed the results of a curve.
        advice: given only where the counts stay in use: they are right, or nothing that is stored
            tells whether they are.
    """

    release: str
    fault: str
    touches: Callable[[Series], bool]
    advice: str | None = None


def _uses_mamp(series: Series) -> bool:
    return str(series.identity.get("detector._target_")).endswith(".MAMP")


def _is_not_normalised(series: Series) -> bool:
    return series.identity.get("channel.normalise") is False


def _reads_revised_file(series: Series) -> bool:
    return "channel.path" in series.identity and any(each.revised for each in series.readings)


def _misread_paths(series: Series) -> bool:
    return "channel.path" in series.identity and any(each.corrected for each in series.readings)


def _disperses_several_symbols(series: Series) -> bool:
    settings = series.identity
    is_dispersion = str(settings.get("mapper.spreading._target_")).endswith("Dispersion")
    return is_dispersion and settings.get("mapper.k") not in (1, settings.get("mapper.n"))


def _has_complex_weights(series: Series) -> bool:
    tensors = itertools.chain(series.link.parameters(), series.link.buffers())
    return any(tensor.is_complex() for tensor in tensors)


def _correlates_a_mean(series: Series) -> bool:
    wrappers = [each for each in series.link.channel.modules() if isinstance(each, Kronecker)]
    inner = [layer for each in wrappers for layer in each.channel.modules()]
    if any(getattr(layer, "line_of_sight", isinstance(layer, Varied)) for layer in inner):
        return True
    mixers = [mixer for each in wrappers for mixer in each._mixers.values()]
    return any(mixer.copies or mixer.mean is not None for mixer in mixers)


def _normalises_sionna(series: Series) -> bool:
    layers = series.link.channel.modules()
    return any(isinstance(each, SionnaChannel) and each._amplitude != 1 for each in layers)


def _has_antennas(series: Series) -> bool:
    antennas = series.link.layout.antennas
    return antennas.rx > 1 or antennas.tx > 1


def _skipped_forward(series: Series) -> bool:
    channels = series.link.channel.modules()
    return _has_antennas(series) and any(map(stored_runs.antennas_skipped_forward, channels))


def _distorts_padded_blocks(series: Series) -> bool:
    return series.link.frontend is not None and series.link.waveform.grid.padding > 0


def _misjudged_the_prefix(series: Series) -> bool:
    link = series.link
    by_length = link.layout.power / link.spectral_efficiency
    return link.charge_prefix and not math.isclose(link.energy_per_bit, by_length, rel_tol=1e-6)


def _placed_points_by_the_prefix(series: Series) -> bool:
    return series.curve.axis == "ebn0_db" and _misjudged_the_prefix(series)


def _restates_ebn0(series: Series) -> bool:
    return series.curve.axis == "snr_db" and _misjudged_the_prefix(series)


def _drew_antennas_apart(series: Series) -> bool:
    channels = series.link.channel.modules()
    return _has_antennas(series) and any(map(stored_runs.antennas_were_drawn_apart, channels))


def _trusted_inherited_formulas(series: Series) -> bool:
    link = series.link
    uses_them = (
        not isinstance(link.csi, FreshCSI)
        or isinstance(link.detector, CDMAMP)
        or link.frontend is not None
    )
    return uses_them and any(map(stored_runs.inherited_formulas, link.channel.modules()))


def _skipped_own_llrs(series: Series) -> bool:
    link = series.link
    if link.turbo:
        return stored_runs.turbo_skipped_overrides(link.detector)
    is_uncoded = link.framing.code is None
    return is_uncoded and stored_runs.decisions_skipped_llrs(link.mapper, link.detector)


def _decoded_overconfident_llrs(series: Series) -> bool:
    link = series.link
    return link.framing.code is not None and isinstance(link.detector, OAMP | MAMP | MRC)


def _ignored_weak_paths(series: Series) -> bool:
    return isinstance(series.link.csi, ThresholdEstimator) and not _has_antennas(series)


def _counted_other_users_bins(series: Series) -> bool:
    link = series.link
    if link.layout.antennas.users == 1 or isinstance(link.csi, FreshCSI):
        return False
    own = bins_of_each_channel(link.layout)
    return bool((own != own.any(0)).any())


def _misstated_the_nmse(series: Series) -> bool:
    return series.link.csi is not None and _counted_other_users_bins(series)


def _may_have_misstated_the_nmse(series: Series) -> bool:
    """A receiver of the user's own need not report a channel."""
    return series.link.csi is None and _counted_other_users_bins(series)


def _left_ep_unfinished(series: Series) -> bool:
    link = series.link
    if not (link.turbo and isinstance(link.detector, EP) and link.framing.has_unprotected_data):
        return False
    operator = link.observe(link.draw(1, 0), 1.0).operator
    return not (operator.is_diagonal and link.waveform.per_bin)


def _trusted_misread_codes(series: Series) -> bool:
    link = series.link
    if getattr(link.csi, "misread_error", None) is None:
        return False
    # The nearest codeword after one tap is the same under any noise variance.
    has_one_tap = type(link.detector) in (OneTap, LMMSE, EP) and link.layout.antennas.tx == 1
    takes_nearest = link.framing.code is None and link.mapper.decides_by_ml
    is_blind = link.layout.slm is not None and link.layout.slm.blind
    return is_blind or not (has_one_tap and takes_nearest)


def _spread_an_offset(series: Series) -> bool:
    link = series.link
    if not isinstance(link.csi, PilotEstimator) or getattr(link.csi, "whole_frame", None):
        return False
    return link.sync is None and fixed_offset_hz(link.channel) > 0


def _iterated_on_padded_streams(series: Series) -> bool:
    link = series.link
    antennas = link.layout.antennas
    if antennas.tx == 1 or link.waveform.grid.padding == 0:
        return False
    is_long = isinstance(link.detector, EP) and link.waveform.size > MAX_EXACT_SIZE
    is_auto = isinstance(link.detector, LMMSE | EP) and link.detector.solver == "auto"
    return is_auto and (is_long or antennas.rx > MAX_TALLNESS)


def _lost_a_fixed_part(series: Series) -> bool:
    return series.transfer is not None and series.transfer.keeps_other_tensors()


def _estimates_iteratively(series: Series) -> bool:
    return any(isinstance(each, IterativeEstimator) for each in series.link.modules())


UNSURE = "if that applies here, measure the curve again in another output_dir"
PREFIX = "the prefix was charged by its length, not by its energy"
NMSE = "nmse_db counted each user's channel on the other users' bins too"
CORRECTIONS = (
    Correction("0.2.0", "mamp could be wrong on quickly fading blocks", _uses_mamp, UNSURE),
    Correction("0.2.0", "very weak channels could be wrong", _is_not_normalised, UNSURE),
    Correction("0.2.0", "a part of the channel's file was skipped", _reads_revised_file, UNSURE),
    Correction(
        "0.2.0", "the dispersion matrices' power could be wrong", _disperses_several_symbols, UNSURE
    ),
    Correction("0.3.0", "a file's paths lost their delays or their links", _misread_paths),
    Correction("0.3.0", "complex weights lost their imaginary part", _has_complex_weights),
    Correction("0.3.0", "antenna correlation also mixed the channel's mean", _correlates_a_mean),
    Correction("0.3.0", "Sionna's model kept the gain of its antennas", _normalises_sionna),
    Correction("0.3.0", "several antennas bypassed the channel's forward", _skipped_forward),
    Correction("0.3.0", "the front end's levels counted the zero padding", _distorts_padded_blocks),
    Correction("0.3.0", PREFIX, _placed_points_by_the_prefix),
    Correction("0.3.0", PREFIX, _restates_ebn0, "the counts are right, and ebn0_db is corrected"),
    Correction("0.3.0", "the antennas of your channel shared no geometry", _drew_antennas_apart),
    Correction(
        "0.3.0",
        "the receiver assumed the statistics of your channel's parent class",
        _trusted_inherited_formulas,
        UNSURE,
    ),
    Correction("0.3.0", "this detector's LLRs were overconfident", _decoded_overconfident_llrs),
    Correction("0.3.0", "a shortcut bypassed the LLRs of your subclass", _skipped_own_llrs),
    Correction("0.3.0", "the paths below csi.threshold counted as no error", _ignored_weak_paths),
    Correction("0.3.0", NMSE, _misstated_the_nmse),
    Correction("0.3.0", NMSE, _may_have_misstated_the_nmse, UNSURE),
    Correction("0.3.0", "turbo passes cut EP short on unprotected bits", _left_ep_unfinished),
    Correction("0.3.0", "the estimate's error left out misread codes", _trusted_misread_codes),
    Correction("0.3.0", "the estimate's error halved an offset's leakage", _spread_an_offset),
    Correction("0.3.0", "zero-padded streams got too small variances", _iterated_on_padded_streams),
    Correction("0.3.0", "training replaced a fixed part with another one", _lost_a_fixed_part),
    Correction("0.3.0", "the iterative estimator could do harm", _estimates_iteratively),
)


def apply_corrections(
    folder: Path, records: Mapping[str, Record], curves: Sequence[Series]
) -> None:
    """Take the counts that a corrected fault has touched out of the ``records``, and say so."""
    archive = folder / f"before_{__version__}"
    for series in curves:
        name = series.curve.key
        record = records[name]
        release = record.notes.get("counted_by") or record.notes.get("version", FIRST_RELEASE)
        faults = [
            each
            for each in CORRECTIONS
            if _numbers(release) < _numbers(each.release) and each.touches(series)
        ]
        spoiling = [each.fault for each in faults if each.advice is None]
        origin = f"{name} has counts from torchlink {release}, in which"
        if record.points and not spoiling:
            for each in faults:
                warn(f"{origin} {each.fault}: {each.advice}")
        if record.points and spoiling:
            _copy_results(folder, archive)
            warn(
                f"{origin} {' and '.join(spoiling)}. They are kept in {archive}, and the curve is "
                "measured anew"
            )
        if spoiling and "folder" in record.notes:
            warn(f"{name} keeps weights from before that correction: train anew in another folder")
        if spoiling:
            record.points.clear()
            record.ahead.clear()
            record.notes["counted_by"] = __version__


def _copy_results(folder: Path, archive: Path) -> None:
    """The counts come last, so an archive that has them is whole."""
    if not (archive / COUNTS).exists():
        archive.mkdir(exist_ok=True)
        tables = [path.name for path in folder.glob("*.csv") if ".newer" not in path.suffixes]
        for name in (*tables, "config.yaml", MARKER, COUNTS):
            if (folder / name).exists():
                write_atomically(archive / name, newest(folder / name).read_bytes())


def _numbers(release: str) -> tuple[int, ...]:
    return tuple(int(each) for each in release.split(".")[:3])
