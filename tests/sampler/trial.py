"""One link under test: what is physically true of it, and what is measured on it."""

import contextlib
import functools
import warnings
from dataclasses import dataclass

import torch

from torchlink.receivers import FreshCSI, IterativeEstimator
from torchlink.simulation import simulate_ber

from .building import build, config_of
from .options import read_options

SYMBOLS = 1536  # that a first look sends at each SNR
WORKING_VALUES = 2**16
FEWEST_FRAMES = 6


@dataclass(frozen=True)
class Effort:
    """How hard a check looks.

    Attributes:
        scale: the factor on its frames.
        seed: is added to the link's own.
        sigmas: by how many standard errors a limit must be passed.
    """

    scale: int
    seed: int
    sigmas: float


FIRST_LOOK = Effort(scale=1, seed=0, sigmas=1.5)
SECOND_LOOK = Effort(scale=8, seed=1_000_000, sigmas=3.5)


class Trial:
    """A link and its measurements, each made once. The points are the SNRs of ``snr_db``."""

    def __init__(self, keys, effort=FIRST_LOOK, frames=None, earlier=None):
        """``earlier`` is a trial of the same keys, whose link serves again."""
        self.keys = keys
        self.effort = effort
        if earlier is None:
            with collected_warnings() as self.build_warnings:
                self.link = build(keys)
        else:
            self.link = earlier.link
            self.build_warnings = earlier.build_warnings
        self.config = config_of(keys)
        self.points = tuple(keys["snr_db"])
        self.seed = keys.get("seed", 0) + effort.seed
        grid = self.link.waveform.grid
        affordable = min(
            SYMBOLS // (grid.blocks * grid.size), WORKING_VALUES // self.link.footprint
        )
        self.frames = frames or effort.scale * max(affordable, FEWEST_FRAMES)
        self._llrs = {}
        self._rows = {}
        self._twins = {}

    def option(self, group):
        return self.keys.get(group, read_options().default(group))

    def twin(self, keys):
        """Another link on as many frames, or None if these keys are refused."""
        name = repr(keys)
        if name not in self._twins:
            try:
                self._twins[name] = Trial(keys, self.effort, frames=self.frames)
            except ValueError:
                self._twins[name] = None
        return self._twins[name]

    def draw(self, frames=None):
        return self.link.draw(frames or self.frames, "sampler", self.seed)

    @functools.cached_property
    def batch(self):
        return self.draw()

    @functools.cached_property
    def sent(self):
        """The bits on the air, ``[frames, bits]``."""
        return self.link.encode(self.batch.bits)

    def llr(self, snr_db):
        if snr_db not in self._llrs:
            points = self._together(snr_db)
            repeated = self.batch[torch.arange(self.frames).repeat(len(points))]
            variances = self.link.anchor.new_tensor([noise_var(each) for each in points])
            llrs = self.link.llr(repeated, variances.repeat_interleave(self.frames))
            self._llrs.update(zip(points, llrs.double().chunk(len(points)), strict=True))
        return self._llrs[snr_db]

    def _together(self, snr_db):
        """The points to measure with this one. On few frames, all cost little more than one."""
        return self.points if self.effort.scale == 1 and snr_db in self.points else (snr_db,)

    def errors(self, snr_db):
        """Each frame's share of LLRs with the wrong sign."""
        return ((self.llr(snr_db) > 0) != self.sent).double().mean(-1)

    def decoded_errors(self, snr_db):
        """Each frame's share of wrong information bits."""
        return (
            (self.link.decide(self.batch, noise_var(snr_db)) != self.batch.bits).double().mean(-1)
        )

    def run(self, points, frames=None, link=None):
        """The rows of a run, and its warnings."""
        with collected_warnings() as messages:
            rows = simulate_ber(
                self.link if link is None else link,
                snr_db=points,
                precision=0,
                max_frames=frames or self.frames,
                seed=self.seed,
                threads=1,
            )
        return rows, messages

    def row(self, snr_db):
        if snr_db not in self._rows:
            points = self._together(snr_db)
            self._rows.update(zip(points, self.run(points)[0], strict=True))
        return self._rows[snr_db]

    def warns(self, points, about=""):
        """Whether a user who builds the link and measures these points is warned."""
        if any(about in message for message in self.build_warnings):
            return True
        return any(about in message for message in self.run(points)[1])

    def exceeds(self, values, limits=0.0):
        """Whether the mean over the frames lies above that of the limits, beyond chance."""
        excess = (values - limits).double()
        error = excess.std() / len(excess) ** 0.5
        return bool(excess.mean() > self.effort.sigmas * error + 1e-12)

    # The words in which the rules state their scopes.

    @property
    def is_linear(self):
        return self.link.frontend is None and self.link.sync is None and self.link.tracker is None

    @property
    def has_enough_prefix(self):
        return self.link.channel.keeps_blocks_apart(self.link.waveform.grid)

    @property
    def follows_the_model(self):
        """Whether each block arrives as y = G·x + n, which is all that a detector can assume."""
        return self.is_linear and self.has_enough_prefix and self.link.detector is not None

    @property
    def knows_the_channel(self):
        """The true channel, and the true choice of SLM, which a blind receiver has to guess."""
        return isinstance(self.link.csi, FreshCSI) and not self.config["slm"].get("blind")

    @property
    def has_true_model(self):
        return self.follows_the_model and self.knows_the_channel

    @functools.cached_property
    def weakest_gains(self):
        """Each frame's least eigenvalue of GᴴG: 0 if its symbols cannot be told apart linearly."""
        matrices = self.link.observe(self.batch, 1.0).operator.matrix()
        if matrices.shape[-2] < matrices.shape[-1]:
            return torch.zeros(self.frames)
        return torch.linalg.svdvals(matrices).reshape(self.frames, -1).amin(-1).square()

    @property
    def estimator_iterates(self):
        is_iterative = isinstance(self.link.csi, IterativeEstimator)
        return is_iterative and self.config["csi"].get("iterations") != 0

    @property
    def moves(self):
        return self.link.channel.max_doppler_hz(self.link.waveform.grid) > 0


@contextlib.contextmanager
def collected_warnings():
    """A list that holds the messages of the warnings to the user, once the block has ended."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(each.message) for each in caught if each.category is UserWarning]


def noise_var(snr_db):
    return 10 ** (-snr_db / 10)


def energy(values):
    """Of each frame."""
    return values.abs().double().square().flatten(1).sum(-1)


def decibels(ratio):
    return float(10 * torch.as_tensor(ratio).log10())
