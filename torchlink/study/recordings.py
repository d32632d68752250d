"""``task=transmit`` and ``task=listen``: frames into a SigMF recording, and bits out of one."""

import io
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from omegaconf import OmegaConf
from rich.console import Console
from torch import Tensor

from torchlink._core.checks import require, require_range, warn
from torchlink._core.precision import strict_float32
from torchlink._core.seeds import seeded_generator
from torchlink.frontend.iq import iq_corrected
from torchlink.io.any_format import read_contents
from torchlink.io.disk import split_variable, write_atomically
from torchlink.io.limits import MAX_VALUES
from torchlink.io.sigmf_files import read_sigmf, write_sigmf
from torchlink.link import Link
from torchlink.receivers import Arrival
from torchlink.receivers.recordings import complex_stream
from torchlink.simulation.monte_carlo import Row
from torchlink.simulation.tables import write_rows
from torchlink.study.catalogue import GROUPS, LINK_KEYS, Catalogue, Config
from torchlink.study.console import plain_console
from torchlink.study.instantiate import call
from torchlink.study.links import build_link, device_of
from torchlink.study.plan import Curve, make_plan
from torchlink.sync import Alignment, Preamble
from torchlink.sync.resampling import filtered, rate_ratio, retimed, sent_stream

PIECE_VALUES = 2**22  # working values of the frames that are decoded at once
SHOWN_FRAMES = 20
LINE = "{:>6}{:>14}{:>12}{:>9}{:>12}"


@dataclass(frozen=True)
class Settings:
    """The keys under ``recording``, which docs/oscillators.md explains."""

    path: str | None = None
    bits: str | None = None
    sample_rate_hz: float | None = None
    frames: int = 4
    gap: int = 256
    oversampling: int = 1
    datatype: Literal["cf32_le", "ci16_le"] = "cf32_le"

    def __post_init__(self) -> None:
        require_range("frames", self.frames, 1, 2**20)
        require_range("gap", self.gap, 0, 2**24)
        require_range("oversampling", self.oversampling, 1, 64)


@dataclass(frozen=True)
class Job:
    """One link, and what to do with it."""

    curve: Curve
    link: Link
    sync: Preamble
    settings: Settings
    folder: Path
    console: Console


def run_recording_task(
    raw: Config,
    catalogue: Catalogue,
    arguments: list[str],
    folder: Path,
    links: Mapping[str, Link] | None = None,
    quiet: bool = False,
) -> list[Row]:
    """Carry out ``raw["task"]``, and return a row for each frame."""
    task = raw["task"]
    plan = make_plan(raw, catalogue, arguments, folder, links)
    settings = call("recording", Settings, plan.config["recording"])
    require(
        len(plan.curves) == 1,
        f"task={task} takes one link, and the config has {len(plan.curves)}: pick a curve with "
        "only=[name], and give each swept key one value",
    )
    [curve] = plan.curves
    link = curve.link or build_link(curve.config, device_of(str(plan.config["device"])))
    if link.sync is None:
        raise ValueError(f"task={task} needs a preamble: add sync=preamble pilots=scattered")
    require(
        link.slm is None or link.slm.blind,
        "a recording has no place for the side information of slm: set slm.blind=true",
    )
    with torch.no_grad(), strict_float32():
        return TASKS[task](Job(curve, link, link.sync, settings, folder, plain_console(quiet)))


def _transmit(job: Job) -> list[Row]:
    link = job.link
    settings = job.settings
    require(settings.path is None, "recording.path is for task=listen: set output_dir instead")
    require(
        link.precoder is None or not link.precoder.needs_channel,
        "task=transmit knows no channel for the precoder to follow: use precoder=matrix",
    )
    burst = job.sync.grid.samples + link.waveform.grid.samples
    bits = _read_bits(settings.bits, link)
    frames = settings.frames if bits is None else len(bits)
    streams = link.waveform.users * link.layout.physical_antennas.tx
    require(
        frames * (burst + settings.gap) * settings.oversampling * streams <= MAX_VALUES,
        "the recording would have over 2^28 samples: lower recording.frames or recording.gap",
    )
    if bits is None:
        generator = seeded_generator(job.curve.config["seed"], "sent", device=link.anchor.device)
        bits = link.random_bits(frames, generator)
    pieces = [link.transmitter(each) for each in bits.split(_piece_frames(link))]
    bursts = torch.cat(pieces).view(frames, streams, burst)
    factor = settings.oversampling
    stream = sent_stream(bursts, job.sync, settings.gap, factor).cpu().numpy()
    starts = [factor * (settings.gap + each * (burst + settings.gap)) for each in range(frames)]
    rate_hz = factor * link.waveform.grid.sample_rate_hz

    job.folder.mkdir(parents=True, exist_ok=True)
    spans = [(start, factor * burst) for start in starts]
    path = write_sigmf(
        job.folder / "sent", stream, rate_hz, settings.datatype, spans, job.curve.name
    )
    _write_bits(job.folder / "sent_bits.npy", bits)
    write_atomically(job.folder / "link.yaml", OmegaConf.to_yaml(_link_config(job.curve)))
    job.console.print(
        f"Wrote {frames} frames at {rate_hz / 1e6:g} MS/s to {path}. Decode a recording by\n"
        f"  torchlink task=listen experiment={job.folder / 'link.yaml'} recording.path=PATH "
        f"recording.bits={job.folder / 'sent_bits.npy'}",
        soft_wrap=True,
    )
    return [{"frame": index, "start": start} for index, start in enumerate(starts)]


def _listen(job: Job) -> list[Row]:
    link = job.link
    if job.settings.path is None:
        raise ValueError("task=listen needs a recording: add recording.path=NAME.sigmf-meta")
    sent = _read_bits(job.settings.bits, link)
    arrival, found = _arrival(job, job.settings.path)
    piece = _piece_frames(link)
    pieces = (arrival[first : first + piece] for first in range(0, len(arrival.bins), piece))
    tracked = map(link._assembly.tracked, pieces)
    bits = torch.cat([link.receiver.decide(each, link.layout) for each in tracked])

    rows = _frame_rows(arrival, found, link)
    if sent is not None:
        # A frame may be missed or repeated, so each is compared with the nearest that was sent.
        errors, nearest = torch.cdist(bits.double(), sent.double(), p=1).min(-1)
        for row, count, index in zip(rows, errors.tolist(), nearest.tolist(), strict=True):
            row |= {"sent_frame": index, "bits": bits.shape[-1], "bit_errors": round(count)}
    job.folder.mkdir(parents=True, exist_ok=True)
    _write_bits(job.folder / "bits.npy", bits)
    write_rows(job.folder / "frames.csv", rows)
    _print_frames(job, rows, None if sent is None else len(sent))
    return rows


TASKS: dict[str, Callable[[Job], list[Row]]] = {"transmit": _transmit, "listen": _listen}


def _arrival(job: Job, path: str) -> tuple[Arrival, Alignment]:
    """The recording's frames, and where they lie in its own samples."""
    link = job.link
    recording = read_sigmf(path)
    channels, samples = recording.samples.shape
    require(
        channels == link.layout.antennas.rx,
        f"{path} has {channels} channels, one for each antenna: set rx_antennas={channels}",
    )
    link_rate_hz = link.waveform.grid.sample_rate_hz
    rate_hz = job.settings.sample_rate_hz or recording.sample_rate_hz
    if rate_hz is None:
        warn(f"{path} states no core:sample_rate, so the waveform's is assumed")
        rate_hz = link_rate_hz
    ratio = rate_ratio(rate_hz, link_rate_hz)
    job.console.print(
        f"{path}: {samples:,} samples of {recording.datatype} at {rate_hz / 1e6:g} MS/s",
        soft_wrap=True,
    )
    stream = complex_stream(torch.from_numpy(recording.samples), link.anchor)
    stream = iq_corrected(stream, link.frontend)

    def listen(samples: Tensor) -> tuple[Arrival, Alignment]:
        try:
            arrival = link.receiver.listen(samples, None, link.layout)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        assert arrival.alignment is not None
        return arrival, arrival.alignment

    if ratio == 1:
        return listen(stream)
    _, found = listen(filtered(stream, ratio, job.sync))
    arrival, _ = listen(retimed(stream, ratio, job.sync, found))
    return arrival, Alignment(found.start * float(ratio), found.offset_hz)


def _frame_rows(arrival: Arrival, found: Alignment, link: Link) -> list[Row]:
    noise_var = float(arrival.noise_var.mean())
    powers = arrival.bins.abs().square().flatten(1).mean(1) - noise_var
    snrs = (powers / (link.layout.power * noise_var)).clamp(min=1e-3)
    columns = zip(found.start.tolist(), found.offset_hz.tolist(), snrs.tolist(), strict=True)
    return [
        {
            "frame": index,
            "start": round(start, 3),
            "offset_hz": round(offset_hz, 1),
            "snr_db": round(10 * math.log10(snr), 2),
        }
        for index, (start, offset_hz, snr) in enumerate(columns)
    ]


def _print_frames(job: Job, rows: list[Row], sent_frames: int | None) -> None:
    errors_title = "" if sent_frames is None else "bit_errors"
    lines = [LINE.format("frame", "start", "offset_hz", "snr_db", errors_title)]
    for row in rows[:SHOWN_FRAMES]:
        found = f"{row['start']:.2f}", f"{row['offset_hz']:.0f}", f"{row['snr_db']:.1f}"
        lines.append(LINE.format(row["frame"], *found, row.get("bit_errors", "")))
    summary = f"Decoded {len(rows)} frames"
    if sent_frames is not None:
        errors = sum(row["bit_errors"] for row in rows)
        bits = sum(row["bits"] for row in rows)
        summary += f" ({sent_frames} were sent), with {errors:,} errors in {bits:,} bits"
    lines.append(f"{summary}. bits.npy and frames.csv are in {job.folder}")
    job.console.print("\n".join(line.rstrip() for line in lines), soft_wrap=True)


def _read_bits(source: str | None, link: Link) -> Tensor | None:
    """``[frames, bits_per_frame]`` from a file of any format."""
    if source is None:
        return None
    path, variable = split_variable(source)
    key = f"recording.bits={path}:NAME"
    contents, variable = read_contents(path, variable, key)
    truth_values = [each for each in contents.labels.values() if each.dtype == bool]
    if len(truth_values) == 1 and not contents.arrays():
        [values] = truth_values
    else:
        values = contents.choose(variable, key=key).array
    require(bool(np.isin(values, (0, 1)).all()), f"{path}: holds other values than 0 and 1")
    count = link.bits_per_frame
    if values.ndim == 2 and len(values) == count != values.shape[1]:
        values = values.T  # MATLAB keeps a frame in each column.
    require(
        values.size % count == 0,
        f"{path}: its {values.size} bits are no whole number of frames of {count}: check the "
        "link's keys, or fill the last frame up",
    )
    return torch.from_numpy(values.real.reshape(-1, count).astype(np.uint8)).to(link.anchor)


def _write_bits(path: Path, bits: Tensor) -> None:
    content = io.BytesIO()
    np.save(content, bits.cpu().numpy().astype(np.uint8))
    write_atomically(path, content.getvalue())


def _link_config(curve: Curve) -> Config:
    """The keys of the link, as an experiment."""
    config = {key: curve.config[key] for key in (*LINK_KEYS, "seed")}
    for group in GROUPS:
        config[group] = {"use": curve.variant.choices[group], **config[group]}
    return config


def _piece_frames(link: Link) -> int:
    return max(1, PIECE_VALUES // link.footprint)
