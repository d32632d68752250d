"""Races of single layers."""

import functools
from collections.abc import Callable, Iterator

import fht_cpu
import ptwt
import torch
from hadamard_transform import hadamard_transform
from sionna.phy.mapping import Demapper
from timing import Contender, Race, same_values

from torchlink import QAM, IndexMapper
from torchlink.transforms import DWT, FWHT


def on_noise(
    function: Callable[[torch.Tensor], object],
    shape: tuple[int, ...],
    dtype: torch.dtype,
    device: str,
) -> Contender:
    return lambda batch: functools.partial(
        function, torch.randn(batch, *shape, dtype=dtype, device=device)
    )


def llrs(device: str, compiled: bool = False) -> Iterator[Race]:
    for order in (64, 256):
        mapper = QAM(order).to(device)
        if compiled:
            mapper.compile_kernels()
        ours = functools.partial(mapper.llr, variance=0.02)
        theirs = functools.partial(
            Demapper("app", "qam", mapper.bits_per_symbol, device=device), no=0.02
        )
        sample = torch.randn(4096, dtype=torch.cfloat, device=device)
        yield Race(
            f"Exact LLRs, {order}QAM" + ", compile=true" * compiled,
            "symbols",
            "Sionna Demapper",
            (on_noise(ours, (), torch.cfloat, device), [2**n for n in (13, 14, 15, 16, 18)]),
            (on_noise(theirs, (), torch.cfloat, device), [2**n for n in (9, 11, 12, 13, 15)]),
            same_values(ours(sample), theirs(sample)),
        )


def fwht(device: str) -> Iterator[Race]:
    peers = {"hadamard-transform": hadamard_transform}
    if device == "cpu":
        peers["fht-cpu"] = lambda x: fht_cpu.fht(x.numpy(), inplace=False)
    for size in (64, 1024, 16384):
        sample, batches = (
            torch.randn(8, size, device=device),
            [2**n // size for n in (17, 19, 20, 21)],
        )
        for name, peer in peers.items():
            scale = size**-0.5 if name == "fht-cpu" else 1.0  # it is not normalised
            agreement = same_values(FWHT()(sample), torch.as_tensor(peer(sample)) * scale)
            sides = [
                (on_noise(each, (size,), torch.float32, device), batches) for each in (FWHT(), peer)
            ]
            yield Race(f"FWHT, size {size}", "transforms", name, *sides, agreement)


def dwt(device: str) -> Iterator[Race]:
    """ptwt has no periodisation, so db4 is compared where no filter reaches the boundary."""
    for wavelet in ("haar", "db4"):
        for size in (64, 1024):
            levels = size.bit_length() - (1 if wavelet == "haar" else 4)
            ours = DWT(wavelet, levels)
            convolution = functools.partial(
                ptwt.wavedec, wavelet=wavelet, level=levels, mode="periodic"
            )
            sample = torch.randn(8, size, device=device)
            if wavelet == "haar":
                agreement = same_values(ours(sample), torch.cat(convolution(sample), -1))
            else:
                finest = convolution(sample.roll(1, -1))[-1][:, 2 : 2 + size // 2]
                agreement = "finest level: " + same_values(
                    ours(sample)[:, size // 2 : -4], finest[:, :-4]
                )
            batches = [2**n // size for n in (17, 19, 20, 21)]
            sides = [
                (on_noise(each, (size,), torch.float32, device), batches)
                for each in (ours, convolution)
            ]
            yield Race(f"DWT, {wavelet}, size {size}", "transforms", "ptwt", *sides, agreement)


def index_ml(device: str) -> Iterator[Race]:
    mapper = IndexMapper(n=8, k=4, order=16).to(device)
    book = torch.cat([mapper.codebook(start, start + 2**20) for start in range(0, 2**22, 2**20)])
    flat = torch.view_as_real(book).flatten(1)
    energy = flat.square().sum(-1)

    def brute_force(groups: torch.Tensor) -> torch.Tensor:
        return torch.addmm(energy, torch.view_as_real(groups).flatten(1), flat.T, alpha=-2).argmin(
            -1
        )

    ours = functools.partial(mapper.decide, variance=1.0)
    sample = torch.randn(32, 8, dtype=torch.cfloat, device=device)
    same_values(mapper(ours(sample)), book[brute_force(sample)])
    yield Race(
        "OFDM-IM ML, n=8, k=4, 16QAM",
        "subblocks",
        "brute force, one matrix product",
        (on_noise(ours, (8,), torch.cfloat, device), [2**12, 2**14, 2**16]),
        (on_noise(brute_force, (8,), torch.cfloat, device), [2, 8, 32]),
        "equal decisions",
    )
