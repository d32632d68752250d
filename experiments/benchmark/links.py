"""Races of whole links."""

from collections.abc import Callable, Iterator

import torch
from sionna.phy.fec import ldpc
from sionna_ofdm import SionnaMIMO, SionnaOFDM
from timing import Race, same_mean
from torch.nn.functional import binary_cross_entropy_with_logits

from torchlink import OFDM, QAM, TDL, Link, OneTap
from torchlink.coding import LDPC
from torchlink.simulation import simulate_ber

NOISE_VAR = 0.01
WORK = "OFDM over TDL-C, end to end"


def end_to_end(device: str) -> Iterator[Race]:
    link, peer = Link(QAM(4), OFDM(), TDL(), OneTap()).to(device), SionnaOFDM(device)

    def ours(threads: int | None) -> Callable[[int], Callable[[], object]]:
        return lambda frames: (
            lambda: simulate_ber(link, snr_db=[20], precision=0, max_frames=frames, threads=threads)
        )

    @torch.inference_mode()
    def theirs(frames: int) -> torch.Tensor:
        bits, llr = peer(frames, NOISE_VAR)
        return ((llr > 0) != bits).float().mean(-1)

    draw = link.draw(4096, "benchmark")
    own = (link.decide(draw, NOISE_VAR) != draw.bits).float().mean(-1)
    agreement = same_mean(own, torch.cat([theirs(4) for _ in range(128)]), "BER")
    sionna = (lambda frames: lambda: theirs(frames)), _sionna_batches(device)
    yield Race(WORK, "frames", "Sionna", (ours(None), [32768]), sionna, agreement)
    points = list(range(0, 31, 5))

    def curve(frames: int) -> Callable[[], object]:
        return lambda: simulate_ber(link, snr_db=points, precision=0, max_frames=frames // 7)

    work = f"{WORK}, a curve of 7 points"
    yield Race(work, "frames", "Sionna", (curve, [7 * 8192]), sionna, agreement)
    if device == "cpu":
        noise = (lambda n: lambda: torch.randn(n, 16, 64, dtype=torch.cfloat)), [64, 256]
        yield Race(
            f"{WORK}, one thread",
            "frames",
            "drawing the noise alone",
            (ours(1), [16384]),
            noise,
            "",
        )


def coded(device: str) -> Iterator[Race]:
    """One codeword a frame, at an SNR where many of them fail."""
    code, noise_var = LDPC(1024, 2048, iterations=10, schedule="layered"), 10**-0.4
    link, peer = Link(QAM(4), OFDM(), TDL(), OneTap(), code=code).to(device), SionnaOFDM(device)
    encoder = ldpc.LDPC5GEncoder(code.k, code.n, device=device)
    decoder = ldpc.LDPC5GDecoder(encoder, device=device)

    @torch.inference_mode()
    def theirs(frames: int) -> torch.Tensor:
        """The channel works best on a few frames, and the decoder on more."""
        bits = torch.randint(2, (frames, code.k), device=device).float()
        parts = encoder(bits).split(2 if device == "cpu" else 64)
        llr = torch.cat([peer(len(part), noise_var, part)[1] for part in parts])
        return (decoder(llr) != bits).any(-1).float()

    def ours(frames: int) -> Callable[[], object]:
        return lambda: simulate_ber(link, snr_db=[4], precision=0, max_frames=frames)

    draw = link.draw(2048, "benchmark")
    own = (link.decide(draw, noise_var) != draw.bits).any(-1).float()
    yield Race(
        "The same link with LDPC (1024, 2048), at 4 dB",
        "frames",
        "Sionna",
        (ours, [4096]),
        (lambda frames: lambda: theirs(frames), [8, 32, 128]),
        same_mean(own, torch.cat([theirs(64) for _ in range(8)]), "BLER"),
    )


def antennas(device: str) -> Iterator[Race]:
    link = Link(QAM(4), OFDM(), TDL(), OneTap(), tx_antennas=2, rx_antennas=2).to(device)
    peer = SionnaMIMO(device)

    def ours(frames: int) -> Callable[[], object]:
        return lambda: simulate_ber(link, snr_db=[20], precision=0, max_frames=frames)

    @torch.inference_mode()
    def theirs(frames: int) -> torch.Tensor:
        bits, llr = peer(frames, NOISE_VAR)
        return ((llr > 0) != bits).float().mean(-1)

    draw = link.draw(1024, "benchmark")
    own = (link.decide(draw, NOISE_VAR) != draw.bits).float().mean(-1)
    yield Race(
        "The same link with 2 × 2 antennas",
        "frames",
        "Sionna",
        (ours, [8192]),
        (lambda frames: lambda: theirs(frames), _sionna_batches(device)[:3]),
        same_mean(own, torch.cat([theirs(2) for _ in range(128)]), "BER"),
    )


def training_step(device: str) -> Iterator[Race]:
    link = Link(QAM(4, trainable=True), OFDM(), TDL(), OneTap()).to(device)
    peer = SionnaOFDM(device, trainable=True)

    def step(bits: torch.Tensor, llr: torch.Tensor) -> torch.Tensor:
        losses = binary_cross_entropy_with_logits(llr, bits, reduction="none").mean(-1)
        losses.mean().backward()
        return losses.detach()

    def ours(frames: int) -> torch.Tensor:
        bits = link.random_bits(frames)
        return step(bits, link(bits, NOISE_VAR))

    def theirs(frames: int) -> torch.Tensor:
        return step(*peer(frames, NOISE_VAR))

    agreement = same_mean(ours(2048), torch.cat([theirs(4) for _ in range(64)]), "loss")
    assert peer.points is not None and peer.points.grad is not None
    yield Race(
        "The same link, forward and backward to the constellation",
        "frames",
        "Sionna",
        (lambda frames: lambda: ours(frames), [32, 64, 128, 512]),
        (lambda frames: lambda: theirs(frames), _sionna_batches(device)),
        agreement,
    )


def _sionna_batches(device: str) -> list[int]:
    return [1, 2, 4, 8, 32] if device == "cpu" else [16, 64, 256]
