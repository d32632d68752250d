"""K-best detection: a tree search that comes close to maximum likelihood."""

import torch
from torch import Tensor

from torchlink._core.bits import bit_table
from torchlink._core.checks import require, require_range
from torchlink._core.tensors import lookup, put, take
from torchlink._core.tracing import has_values
from torchlink._released.shortcuts import shortcut_for
from torchlink.mapping import Mapper, SymbolPrior
from torchlink.mapping.bit_priors import mix_extrinsic
from torchlink.mapping.exhaustive import mix_llrs
from torchlink.mapping.prior import symbol_powers
from torchlink.receivers.detection.base import Detector, nan_flag, per_frame
from torchlink.receivers.detection.ep import EP
from torchlink.receivers.detection.linear import OneTap
from torchlink.receivers.detection.subsystems import Subsystems
from torchlink.receivers.detection.tree_search import Priors, Survivors, TreeSearch, branchings_of
from torchlink.receivers.operator import Operator
from torchlink.receivers.solvers.base import MIN_GAIN, safe_noise
from torchlink.receivers.solvers.scale import at_unit_scale

MAX_PATHS = 2**16
MAX_SYMBOLS = 1024  # of one system; sorting them costs their cube
MAX_SYMBOL_BITS = 12
CERTAIN_LLR = 1e4  # larger priors would round the channel's part of a cost away
MIN_PRIOR_VARIANCE = 0.02  # a narrower Gaussian would rule out a symbol that a decoder got wrong


class KBest(Detector):
    r"""Decides symbol after symbol, and keeps the ``k`` likeliest paths at each step.

    $$ \hat{x} = \operatorname{argmin}_{x ∈ \text{list}} ‖y − G x‖^2 / σ^2 − \ln P(x) $$

    The tree is that of the MMSE QR decomposition in V-BLAST order, without the regulariser's bias.
    Square QAM takes two steps for each symbol, one on each axis. A system is a block, or the frame
    if the waveform spans it, of up to 1,024 symbols. On OFDM over a channel at rest it is one
    carrier of all transmit antennas. Where symbols interfere, the mapper must map each by itself.

    The decisions are those of the best path. For the LLRs, each path gives the exact LLR of each
    bit given the path's other symbols, and these are averaged with the paths' probabilities, so
    nothing is clipped. The probability that was pruned goes to the LLRs of `EP`. With a list that
    holds every path, the results are those of `ML`. On a long block at low SNR any list holds
    little of the probability, and the LLRs are nearly those of `EP`.

    Args:
        k: the paths that are kept.

    >>> from torchlink import QAM, Link, Rayleigh
    >>> from torchlink.waveforms import Flat
    >>> link = Link(QAM(16), Flat(), Rayleigh(), KBest(16), tx_antennas=8, rx_antennas=8)
    >>> draw = link.draw(100, 0)
    >>> torch.equal(link.decide(draw, 1e-3), draw.bits)
    True
    """

    def __init__(self, k: int = 16) -> None:
        super().__init__()
        require_range("k", k, 1, MAX_PATHS)
        self.k = k
        self.one_tap = OneTap()
        self.beyond_list = EP()

    def forward(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        if operator.keeps_symbols_apart:
            return self.one_tap(received, operator, noise_var, mapper)
        systems = _Systems(received, operator, noise_var, mapper)
        survivors = systems.search().run(self.k, track_losses=True)
        llr = systems.in_bit_order(systems.list_llr(survivors))
        if survivors.lost is None:
            return llr
        lost = systems.in_bit_order(survivors.lost.view(-1, 1, 1).expand(systems.bits_shape))
        shares = torch.stack([(1 - lost).clamp(min=torch.finfo(lost.dtype).eps), lost])
        both = torch.stack([llr, self.beyond_list(received, operator, noise_var, mapper)])
        return _mixed(shares.log(), both, mapper.decoder_llr, 0)

    @shortcut_for("forward")
    @torch.no_grad()
    def decide(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> Tensor:
        if operator.keeps_symbols_apart:
            return self.one_tap.decide(received, operator, noise_var, mapper)
        systems = _Systems(received, operator, noise_var, mapper)
        survivors = systems.search().run(self.k, track_losses=False)
        best = survivors.costs.argmin(-1).view(-1, 1, 1)
        labels = take(survivors.labels.mT, best).squeeze(-1)
        bits = lookup(bit_table(mapper.bits_per_group, like=survivors.costs), labels)
        return systems.in_bit_order(bits + nan_flag(survivors.costs, 1).unsqueeze(-1))

    def check(self, operator: Operator, mapper: Mapper) -> None:
        if operator.keeps_symbols_apart:
            require(
                mapper.decides_by_ml,
                "detector=kbest leaves groups that do not interfere to the mapper, whose rule is "
                "not ML here: use mapper.rule=covariance",
            )
            return
        _check_constellation(SymbolPrior.of(mapper).mapper)
        size = Subsystems(operator).size
        require(
            size <= MAX_SYMBOLS,
            f"detector=kbest would search {size} symbols together (limit {MAX_SYMBOLS}): use a "
            "smaller waveform.size or waveform.blocks, fewer tx_antennas, or detector=ep",
        )
        self.beyond_list.check(operator, mapper)

    def footprint(self, operator: Operator, mapper: Mapper) -> int:
        if operator.keeps_symbols_apart:
            return 1
        size = Subsystems(operator).size
        bits = mapper.bits_per_group
        paths = min(self.k, 2 ** (bits * size))
        # Each path has labels and parents, and is demapped whole. The matrix has several copies.
        search = paths * (2 + bits + mapper.footprint) + 2 * size
        return search + self.beyond_list.footprint(operator, mapper)

    def extra_repr(self) -> str:
        return f"k={self.k}"


def _check_constellation(mapper: Mapper) -> None:
    """Refuse a mapper that does not take each symbol from one table of points."""
    name = type(mapper).__name__
    require(
        mapper.group_size == 1 and symbol_powers(mapper) is None,
        f"detector=kbest takes each symbol from one constellation, and {name} maps them in groups "
        "or with unequal powers: use detector=ep, or detector=ml on a small system",
    )
    require(
        mapper.bits_per_group <= MAX_SYMBOL_BITS,
        f"detector=kbest would branch into 2^{mapper.bits_per_group} points "
        f"(limit 2^{MAX_SYMBOL_BITS}): use fewer bits for each symbol, or detector=ep",
    )
    if _is_square_grid(mapper) and has_values(mapper.anchor):
        points = mapper.codebook().squeeze(-1)
        real, imag = (each.labels for each in branchings_of(points, per_axis=True))
        grid = points[real].real.unsqueeze(-1) + 1j * points[imag].imag
        require(
            torch.allclose(grid, points[real.unsqueeze(-1) + imag], atol=1e-4),
            f"{name} has per_axis=True, but its even and odd bits do not choose the real and the "
            "imaginary part: set per_axis = False in the class",
        )


def _is_square_grid(mapper: Mapper) -> bool:
    return getattr(mapper, "per_axis", False)


def _mixed(logits: Tensor, llr: Tensor, prior: Tensor | None, dim: int) -> Tensor:
    """The extrinsic LLRs, from those under hypotheses whose posterior ``logits`` are known."""
    if prior is None:
        return mix_llrs(logits, llr, dim, max_log=False)
    return mix_extrinsic(logits, llr, prior.clamp(-CERTAIN_LLR, CERTAIN_LLR), dim, max_log=False)


class _Systems:
    """The subsystems of all frames as one flat batch, for symbols of unit power.

    A symbol without data has a column of zeros and certain bits, so the tree does not branch there.

    Attributes:
        gram, matched: GᴴG/σ² ``[systems, size, size]`` and Gᴴy/σ² ``[systems, size]``.
        bits_shape: ``[systems, size, bits]``.
        llr: the a-priori LLRs in that shape; None if they are all 0.
    """

    def __init__(
        self, received: Tensor, operator: Operator, noise_var: Tensor | float, mapper: Mapper
    ) -> None:
        noise_var = per_frame(noise_var, received)
        received, operator, noise_var = at_unit_scale(received, operator, noise_var)
        self.prior = SymbolPrior.of(mapper)
        self.mapper = self.prior.mapper
        self.points = self.mapper.codebook().squeeze(-1)
        self.subsystems = Subsystems(operator)

        symbols = operator.adjoint(received)
        gram = self.subsystems.gram(symbols)
        matched = self.subsystems.split(symbols)
        if (powers := self.prior.powers) is not None:
            amplitudes = self.subsystems.split(powers.masked_fill(powers == 0, 1).sqrt())
            amplitudes = amplitudes * self.subsystems.split(powers > 0)
            gram = gram * (amplitudes.unsqueeze(-1) * amplitudes.unsqueeze(-2))
            matched = matched * amplitudes
        trace = gram.real.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
        precision = safe_noise(noise_var, trace / 4).reciprocal()

        size = self.subsystems.size
        matched = matched * precision
        self.shape = matched.shape
        self.matched = matched.reshape(-1, size)
        gram = (gram * precision.unsqueeze(-1)).expand(*self.shape, size)
        self.gram = gram.reshape(-1, size, size)
        self.bits_shape = (*self.matched.shape, mapper.bits_per_group)
        self.llr = self._prior_llr()

    def search(self) -> TreeSearch:
        mean = torch.zeros_like(self.matched)
        variance = torch.ones_like(self.matched.real)
        if self.llr is not None:
            mean, variance = SymbolPrior(self.mapper).given(self.llr.flatten(-2)).moments()
            variance = variance + MIN_PRIOR_VARIANCE * (1 - variance)
        priors = Priors(mean, variance, self.llr)
        per_axis = _is_square_grid(self.mapper)
        return TreeSearch(self.gram, self.matched, priors, self.points, per_axis)

    def list_llr(self, survivors: Survivors) -> Tensor:
        """The extrinsic LLRs ``[systems, size, bits]``, if the sent path is in the list."""
        paths = lookup(self.points, survivors.labels)
        gains = self.gram.real.diagonal(dim1=-2, dim2=-1).unsqueeze(1)
        # This is each symbol's matched filter once the path's other symbols are cancelled.
        alone = self.matched.unsqueeze(1) - paths @ self.gram.mT + gains * paths
        variance = (gains + MIN_GAIN).reciprocal()
        if self.llr is None:
            prior = None
            by_path = self.mapper.llr(alone * variance, variance)
        else:
            prior = self.llr.flatten(-2).unsqueeze(1)
            by_path = self.mapper.llr_given(alone * variance, variance, prior)
        return _mixed(-survivors.costs.unsqueeze(-1), by_path, prior, 1).view(self.bits_shape)

    def in_bit_order(self, values: Tensor) -> Tensor:
        """``[systems, size, bits]`` in the shape of a detector's LLRs."""
        by_bit = values.movedim(-1, 0).unflatten(1, self.shape[:-1])
        return self.prior.data(self.subsystems.join(by_bit)).movedim(0, -1).flatten(-2)

    def _prior_llr(self) -> Tensor | None:
        llr = self.prior.decoder_llr
        positions = self.prior.positions
        if llr is None and positions is None:
            return None
        bits = self.bits_shape[-1]
        like = self.matched.real
        if llr is None:
            by_bit = like.new_zeros(bits, *[1] * len(self.shape))
        else:
            llr = llr.to(like).clamp(-CERTAIN_LLR, CERTAIN_LLR)
            llr = llr.expand(*self.shape[:-2], *llr.shape[-2:])
            by_bit = llr.unflatten(-1, (-1, bits)).movedim(-1, 0)
        if positions is not None:
            indices = positions.indices(like)
            data = by_bit.squeeze(-2).expand(*by_bit.shape[:-2], len(indices))
            by_bit = put(data, indices, len(positions.mask)).unflatten(-1, (positions.blocks, -1))
            by_bit = by_bit.masked_fill(positions.powers(like) == 0, -CERTAIN_LLR)
        by_bit = self.subsystems.split(by_bit).expand(bits, *self.shape)
        return by_bit.movedim(0, -1).reshape(self.bits_shape)
