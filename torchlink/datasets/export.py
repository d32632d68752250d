"""Writing the frames of one point to an HDF5 file, in a way that any interruption leaves usable.

HDF5 is damaged if a process dies while the file's structure changes. So a file gets its whole
structure first, under a temporary name. From then on only values are written into it, and the
number of its valid frames follows them to the disk. It gets its own name once it is full.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from torch import Tensor

from torchlink import __version__
from torchlink._core.checks import require
from torchlink.datasets.constants import CONSTANTS
from torchlink.datasets.fields import FIELDS, Field
from torchlink.datasets.recorder import Recorder
from torchlink.simulation.errors import ErrorMeter, signal_to_noise

FORMAT = "torchlink frames"
FORMAT_VERSION = 1
COMMIT_SECONDS = 5.0
COPIED_BYTES = 2**22  # at once, from a file that is extended


class FrameFile:
    """The file of one point, whole or unfinished.

    Args:
        path: of the whole file.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.partial = path.with_name(f"{path.name}.partial")

    def headers(self) -> Iterator[tuple[Path, dict[str, Any]]]:
        """The attributes of what is on the disk."""
        for path in filter(Path.exists, (self.path, self.partial)):
            with _opened(path) as file:
                header = dict(file.attrs)
            yield path, header

    def frames_to_write(self, frames: int) -> int:
        """How many more the disk must take, for the file to have so many ``frames``."""
        if _written(self.path) >= frames:
            return 0
        if _capacity(self.partial) == frames:
            return frames - _written(self.partial)
        return frames

    def write(
        self,
        recorder: Recorder,
        meter: ErrorMeter,
        frames: int,
        header: dict[str, Any],
        report: Callable[[int], None],
    ) -> None:
        """Go on until it has so many ``frames``. A file that has more stays as it is.

        Args:
            header: further attributes for a new file.
            report: is told the number of frames so far.
        """
        if _written(self.path) >= frames:
            return
        try:
            if _capacity(self.partial) != frames:
                self._start(recorder, frames, _header(recorder, meter) | header)
            self._fill(recorder, meter, report)
            self.partial.replace(self.path)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno else str(error)
            raise OSError(error.errno, reason, str(self.path)) from error

    def _start(self, recorder: Recorder, frames: int, header: dict[str, Any]) -> None:
        """An unfinished file of this size, with the frames that an earlier one has."""
        draft = self.path.with_name(f".{self.path.name}.draft")
        try:
            with h5py.File(draft, "w") as file:
                _lay_out(file, recorder, frames, header)
                earlier = max(self.path, self.partial, key=_written)
                if kept := min(_written(earlier), frames):
                    _copy(earlier, file, recorder, kept)
            _sync(draft)
            draft.replace(self.partial)
        finally:
            draft.unlink(missing_ok=True)

    def _fill(self, recorder: Recorder, meter: ErrorMeter, report: Callable[[int], None]) -> None:
        with h5py.File(self.partial, "r+") as file:
            arrays = {name: file[name] for name in recorder.fields}
            frames = len(arrays[recorder.fields[0]])
            done = int(file["frames"][()])
            committed_at = time.monotonic()
            try:
                while done < frames:
                    index, start = divmod(done, meter.piece)
                    count = min(meter.piece - start, frames - done)
                    for name, values in recorder.piece(meter, index).items():
                        arrays[name][done : done + count] = _numpy(values[start : start + count])
                    done += count
                    if time.monotonic() - committed_at > COMMIT_SECONDS:
                        self._commit(file, done)
                        committed_at = time.monotonic()
                    report(done)
            finally:
                self._commit(file, done)

    def _commit(self, file: h5py.File, frames: int) -> None:
        file.flush()
        with contextlib.suppress(PermissionError):  # Windows may keep a second handle out.
            _sync(self.partial)
        file["frames"][()] = frames
        file.flush()


def _header(recorder: Recorder, meter: ErrorMeter) -> dict[str, Any]:
    grid = meter.link.waveform.grid
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "torchlink_version": __version__,
        **signal_to_noise(meter.link, meter.snr_db),
        "sample_rate_hz": grid.sample_rate_hz,
        "size": grid.size,
        "cp": grid.cp,
        "blocks": grid.blocks,
        "advance": recorder.advance,
        "frequency_shift": grid.shift,
    }


def _lay_out(file: h5py.File, recorder: Recorder, frames: int, header: dict[str, Any]) -> None:
    file.attrs.update(header)
    _describe(file.create_dataset("frames", data=np.int64(0)), Field((), "how many are written"))
    for name, values in recorder.constants.items():
        # Few samples of a frame belong to any one symbol, so that matrix is mostly zeros.
        compression = "gzip" if name == "frame_matrix" else None
        array = file.create_dataset(name, data=_numpy(values), compression=compression)
        _describe(array, CONSTANTS[name])
    for name, values in recorder.example.items():
        example = _numpy(values)
        array = file.create_dataset(name, (frames, *example.shape), example.dtype)
        array[-1] = np.zeros_like(example)  # The first write gives an array its place in the file.
        axes, meaning = FIELDS[name]
        _describe(array, Field(("frame", *axes), meaning))


def _describe(array: h5py.Dataset, field: Field) -> None:
    array.attrs["axes"] = ",".join(field.axes)
    array.attrs["description"] = field.meaning
    for dimension, name in zip(array.dims, field.axes, strict=True):
        dimension.label = name


def _copy(source: Path, file: h5py.File, recorder: Recorder, frames: int) -> None:
    step = max(1, COPIED_BYTES // recorder.frame_bytes)
    with _opened(source) as earlier:
        for name in recorder.fields:
            old = earlier[name]
            new = file[name]
            for start in range(0, frames, step):
                part = slice(start, min(start + step, frames))
                new[part] = old[part]
    file["frames"][()] = frames


def _written(path: Path) -> int:
    if not path.exists():
        return 0
    with _opened(path) as file:
        return int(file["frames"][()])


def _capacity(path: Path) -> int:
    if not path.exists():
        return 0
    with _opened(path) as file:
        return next(len(file[name]) for name in FIELDS if name in file)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """For reading. A file that is not one of ours is refused, and so never overwritten."""
    advice = "move it away, or choose another output_dir"
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise ValueError(
            f"{path} is damaged, or open for writing in another program: {advice}"
        ) from error
    with file:
        is_ours = str(file.attrs.get("format")) == FORMAT and "frames" in file
        require(is_ours, f"{path} is no export of torchlink: {advice}")
        version = file.attrs["format_version"]
        require(version <= FORMAT_VERSION, f"{path}: format {version} is newer; upgrade torchlink")
        yield file


def _sync(path: Path) -> None:
    with path.open("r+b") as handle:
        os.fsync(handle.fileno())


def _numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().resolve_conj().contiguous().numpy()
