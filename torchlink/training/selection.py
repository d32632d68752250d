"""Ranking random draws of spreading matrices: the baselines that learning has to beat."""

import copy
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchlink._core.checks import require, require_choice, require_range
from torchlink._core.precision import strict_float32
from torchlink.frontend import papr_db
from torchlink.link import Draw, Link
from torchlink.mapping import GramSchmidt, IndexMapper, union_bound
from torchlink.mapping.matrices import Matrices
from torchlink.mapping.measures import MAX_UNION_BITS
from torchlink.simulation.errors import snr_of_ebn0
from torchlink.training.losses import LinearStage
from torchlink.training.memory import blaming_memory_on, drawn_bytes, require_room

PIECE_SAMPLES = 2**13
MIN_RISE_PER_DB = 0.01  # of the log of the union bound


@dataclass(frozen=True)
class Pick:
    """Chooses the ``median`` or the ``best`` of the Gram-Schmidt draws with seeds below ``draws``.

    Args:
        rank: ``median`` or ``best``.
        by: ``ber`` ranks by the union bound (over every pair of codewords in white noise),
            ``papr`` by the mean of the highest 1% of the PAPRs at 4× oversampling, and
            ``saturation_snr`` by the saturation power over noise that gives the same union bound,
            each draw at its own back-off and with its own distortion.
        draws: how many seeds are ranked.
        ebn0_db: the Eb/N0 of the union bound, in dB.
        frames: how many judge each draw. All draws see the same ones, and no evaluation does.
    """

    rank: Literal["median", "best"] = "median"
    by: Literal["ber", "papr", "saturation_snr"] = "ber"
    draws: int = 100
    ebn0_db: float = 10.0
    frames: int = 1024

    def __post_init__(self) -> None:
        require_choice("rank", self.rank, ("median", "best"))
        require_choice("by", self.by, ("ber", "papr", "saturation_snr"))
        require_range("draws", self.draws, 1, 100_000)
        require_range("frames", self.frames, 1, 2**20)

    def check(self, link: Link) -> None:
        """Refuse a link whose draws cannot be ranked, or not on so many frames."""
        mapper = link.mapper
        require(
            isinstance(mapper, IndexMapper) and mapper.matrices is not None,
            "pick needs mapper=spim, smim or jmsim",
        )
        require(
            self.by == "papr" or mapper.bits_per_group <= MAX_UNION_BITS,
            f"pick.by={self.by} takes at most {MAX_UNION_BITS} bits a group: use a smaller n, k or "
            "order",
        )
        require(
            self.by != "saturation_snr" or link.transmitter.operating_point() is not None,
            "pick.by=saturation_snr needs an amplifier: use frontend=radio frontend.aclr_db=30",
        )
        require_room("pick.frames", self.frames, drawn_bytes(link), link.anchor.device)

    def choose(self, ranking: list[int]) -> int:
        """The seed of the ``rank``, from all seeds, best first."""
        if self.rank == "best":
            return ranking[0]
        return ranking[len(ranking) // 2]

    def ranking(self, link: Link, seed: int) -> list[int]:
        """The seeds of the draws, best first.

        Args:
            link: one whose mapper has spreading matrices; it is left as it is.
            seed: of the frames that judge.
        """
        return best_first(list(self.scores(link, seed)))

    @torch.no_grad()
    def scores(self, link: Link, seed: int, first: int = 0) -> Iterator[float]:
        """The score of each draw in turn; lower is better.

        Args:
            link: one whose mapper has spreading matrices; it is left as it is.
            seed: of the frames that judge.
            first: the draw to begin with.
        """
        with blaming_memory_on("pick.frames", self.frames), strict_float32():
            yield from map(self._judge(link, seed), range(first, self.draws))

    def _judge(self, link: Link, seed: int) -> Callable[[int], float]:
        link = copy.deepcopy(link)
        grid = link.waveform.grid
        noise_var = 10 ** (-snr_of_ebn0(link, self.ebn0_db) / 10)
        piece = max(1, min(self.frames, PIECE_SAMPLES // (grid.blocks * grid.size)))
        draws = [link.draw(piece, seed, "pick", index) for index in range(self.frames // piece)]
        measure: Callable[[Link], Tensor]
        if self.by == "papr":
            measure = functools.partial(_highest_paprs, torch.cat([draw.bits for draw in draws]))
        elif self.by == "ber":
            measure = _union_bound(_equalised(link, draws, noise_var))
        else:
            measure = _saturation_snr(link, draws, noise_var)

        def score(candidate: int) -> float:
            use_draw(link, candidate)
            return float(measure(link))

        return score


def _highest_paprs(bits: Tensor, link: Link) -> Tensor:
    """The mean of the highest 1% of the PAPRs, in dB."""
    levels = papr_db(link.transmit(bits)).flatten()
    return levels.topk(max(1, len(levels) // 100)).values.mean()


def _equalised(link: Link, draws: list[Draw], noise_var: float) -> LinearStage:
    """The equaliser's covariances do not depend on the matrices, so all draws share them."""
    parts = [LinearStage.of(link, draw, noise_var) for draw in draws]
    return LinearStage(*map(torch.cat, zip(*parts, strict=True)))


def _saturation_snr(link: Link, draws: list[Draw], noise_var: float) -> Callable[[Link], Tensor]:
    """The back-off of any matrices, plus the dB that they need to match this link's bound."""
    stage = _equalised(link, draws, noise_var)
    noisier = _equalised(link, draws, noise_var * 10**0.1)
    bound = _union_bound(stage)(link)
    rise_per_db = (_union_bound(noisier)(link) / bound).log()
    require(
        bool(bound > 0 and rise_per_db > MIN_RISE_PER_DB),
        "the union bound does not fall with the noise at this pick.ebn0_db: choose one where the "
        "BER is near your target, above its floor",
    )
    reference = link.transmitter.operating_point()
    assert reference is not None

    def measure(drawn: Link) -> Tensor:
        point = drawn.transmitter.operating_point()
        assert point is not None
        change = point.distortion_var - reference.distortion_var
        if stage.variance.is_complex():
            change = change * torch.eye(stage.variance.shape[-1], device=change.device)
        own_bound = _union_bound(stage._replace(variance=stage.variance + change))(drawn)
        return point.levels.saturation_db + (own_bound / bound).log() / rise_per_db

    return measure


def _union_bound(stage: LinearStage) -> Callable[[Link], Tensor]:
    """The bound for any matrices, under the errors that this equaliser leaves."""
    if not (stage.variance == stage.variance[0]).all():
        return _noisiest_quarter(stage).error_rate
    if stage.variance.shape[1:] == (1,):  # In white noise, every pair of codewords is counted.
        return lambda link: union_bound(link.mapper, stage.variance[0, 0])
    return stage.error_rate


def best_first(scores: list[float]) -> list[int]:
    """The seeds of the draws that have these scores."""
    return sorted(range(len(scores)), key=scores.__getitem__)


def _noisiest_quarter(stage: LinearStage) -> LinearStage:
    """The other groups hardly ever fail, whatever the matrices."""
    variance = stage.variance
    powers = variance.diagonal(dim1=1, dim2=2).real if variance.is_complex() else variance
    rows = powers.sum(-1).topk(-(-len(powers) // 4)).indices
    return LinearStage(*(values[rows] for values in stage))


def use_draw(link: Link, seed: int) -> None:
    """Give the link's mapper the Gram-Schmidt matrices of this seed."""
    assert isinstance(link.mapper, IndexMapper)
    link.mapper.matrices = Matrices.design(GramSchmidt(seed), link.mapper).to(link.anchor)
