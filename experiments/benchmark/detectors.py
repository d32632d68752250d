"""Races of detectors at 20 dB: on WHTDM over TDL-C, and on a plain MIMO channel."""

import functools
from collections.abc import Callable, Iterator

import torch
from sionna.phy.mimo import EPDetector, KBestDetector
from timing import Contender, Race

from torchlink import CDMAMP, EP, QAM, TDL, WHTDM, KBest, Link, Rayleigh
from torchlink.link import Draw
from torchlink.receivers import Operator
from torchlink.waveforms import Flat

NOISE_VAR = 0.01
EP_ITERATIONS = 8
OUR_PATHS = 8
THEIR_PATHS = 64  # Sionna's tree is not regularised, and needs more paths for the same SER
PEER_SLACK = 1.25


def _ours(link: Link, draw: Draw) -> Callable[[], torch.Tensor]:
    received, operator, noise_var, _ = link.observe(draw, NOISE_VAR)
    return functools.partial(link.detector, received, operator, noise_var, link.mapper)


def _dense(link: Link, draw: Draw) -> tuple[torch.Tensor, torch.Tensor]:
    """Sionna gets its matrices for free."""
    received, operator, _, _ = link.observe(draw, NOISE_VAR)
    return received.flatten(0, 1), operator.matrix().flatten(0, 1).contiguous()


def _on_draws(prepare: Callable[[Link, Draw], Callable[[], object]], link: Link) -> Contender:
    return lambda frames: prepare(link, link.draw(frames, "benchmark"))


def _require_equal_strength(own: torch.Tensor, other: torch.Tensor) -> None:
    """Given each frame's error rate: ours is no worse, and the peer is not set up to fail."""
    for first, second in ((own, other), (other, PEER_SLACK * own)):
        excess = first - second
        if excess.mean() > 4 * excess.std() / len(excess) ** 0.5:
            raise AssertionError(f"our error rate is {own.mean():.2e}, theirs {other.mean():.2e}")


def ep(device: str) -> Iterator[Race]:
    link = Link(QAM(4), WHTDM(blocks=1), TDL(), EP(EP_ITERATIONS)).to(device)
    # Its default damping of 0.9 has not converged by then, and would lose on BER.
    peer = EPDetector("bit", 2, l=EP_ITERATIONS, beta=0.6, device=device)

    def theirs(link: Link, draw: Draw) -> Callable[[], torch.Tensor]:
        received, matrix = _dense(link, draw)
        covariance = NOISE_VAR * torch.eye(64, dtype=matrix.dtype, device=device)
        return functools.partial(peer, received, matrix, covariance.expand(matrix.shape))

    draws = [link.draw(64, "benchmark", index) for index in range(64)]
    own, other = (
        torch.cat([((side(link, d)().flatten(1) > 0) != d.bits).float().mean(-1) for d in draws])
        for side in (_ours, theirs)
    )
    _require_equal_strength(own, other)
    yield Race(
        f"EP, size 64, up to {EP_ITERATIONS} iterations",
        "blocks",
        "Sionna EPDetector",
        (_on_draws(_ours, link), [32, 64, 128, 256, 512]),
        (_on_draws(theirs, link), [4, 16, 64]),
        f"BER {own.mean():.2e} / {other.mean():.2e} on the same frames",
    )


def kbest(device: str) -> Iterator[Race]:
    parts = QAM(16), Flat(), Rayleigh(), KBest(OUR_PATHS)
    link = Link(*parts, tx_antennas=8, rx_antennas=8).to(device)
    # Its real-valued search is no faster, and has an SER of 0.12 here.
    peer = KBestDetector("bit", 8, THEIR_PATHS, "qam", 4, hard_out=True, device=device)

    def ours(link: Link, draw: Draw) -> Callable[[], torch.Tensor]:
        system = link.observe(draw, NOISE_VAR)[:3]
        return functools.partial(link.detector.decide, *system, link.mapper)

    def theirs(link: Link, draw: Draw) -> Callable[[], torch.Tensor]:
        received, matrix = _dense(link, draw)
        covariance = NOISE_VAR * torch.eye(8, dtype=matrix.dtype, device=device)
        return functools.partial(peer, received, matrix, covariance.expand(matrix.shape))

    def symbol_errors(bits: torch.Tensor, draw: Draw) -> torch.Tensor:
        return (bits.flatten(1) != draw.bits).view(-1, 8, 4).any(-1).float().mean(-1)

    draws = [link.draw(512, "benchmark", index) for index in range(32)]
    own, other = (
        torch.cat([symbol_errors(side(link, draw)(), draw) for draw in draws])
        for side in (ours, theirs)
    )
    _require_equal_strength(own, other)
    yield Race(
        f"K-best, 8 × 8, 16QAM, {OUR_PATHS} paths",
        "vectors",
        f"Sionna KBestDetector, {THEIR_PATHS} paths",
        (_on_draws(ours, link), [1024, 4096]),
        (_on_draws(theirs, link), [64, 256, 1024]),
        f"SER {own.mean():.2e} / {other.mean():.2e} on the same frames",
    )


def dense_cd_mamp(received: torch.Tensor, operator: Operator, tuned: bool) -> torch.Tensor:
    """Eqs. 8 to 13 of the WHTDM paper as G @ x or, tuned, as the faster x @ G.mT on rows."""
    matrix, received = operator.matrix().flatten(0, 1), received.flatten(0, 1)
    if tuned:
        rows, conjugate = matrix.mT.contiguous(), matrix.conj().contiguous()
        forward, backward = (lambda x, m=m: (x[:, None] @ m)[:, 0] for m in (rows, conjugate))
    else:
        matrix, adjoint = matrix.contiguous(), matrix.mH.contiguous()
        forward, backward = (lambda x, m=m: (m @ x[..., None])[..., 0] for m in (matrix, adjoint))
    step = 64 / torch.view_as_real(matrix).square().sum((1, 2, 3)).view(-1, 1)
    prior = torch.zeros_like(received)
    for _ in range(50):
        residual = received - forward(prior)
        variance = NOISE_VAR + (residual * residual.conj()).real.mean(-1, keepdim=True)
        llr = torch.view_as_real((prior + step * backward(residual)) * (-(8**0.5) / variance))
        prior = 0.4 * prior + 0.6 * 0.5**0.5 * torch.view_as_complex(1 - 2 * llr.sigmoid())
    return llr


def cd_mamp(device: str) -> Iterator[Race]:
    link = Link(QAM(4), WHTDM(), TDL(), CDMAMP(memory=False)).to(device)

    def theirs(link: Link, draw: Draw, tuned: bool) -> Callable[[], torch.Tensor]:
        return functools.partial(dense_cd_mamp, *link.observe(draw, NOISE_VAR)[:2], tuned)

    draw = link.draw(16, "benchmark")
    for tuned in (False, True):
        dense = functools.partial(theirs, tuned=tuned)
        own, other = (side(link, draw)().flatten() for side in (_ours, dense))
        # Blocks that never converge amplify rounding, so a few decisions may differ.
        differing = float(((own > 0) != (other > 0)).float().mean())
        if differing > 2e-3:
            raise AssertionError(f"{differing:.2%} of the decisions differ")
        yield Race(
            "CD-MAMP, 50 iterations",
            "frames",
            "dense batched matrices" + ", tuned layout" * tuned,
            (_on_draws(_ours, link), [64, 128, 256]),
            (_on_draws(dense, link), [1, 4, 16, 64]),
            f"{1 - differing:.2%} of the decisions equal",
        )
