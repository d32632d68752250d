"""Designs of spreading matrices for `IndexMapper`."""

import copy
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_power_of_two, require_range
from torchlink._core.seeds import fixed_rng, seeded_generator
from torchlink.io.mapping.spreading import read_spreading_matrices
from torchlink.mapping.base import MAX_CODEBOOK_BITS
from torchlink.mapping.design import Spreading
from torchlink.mapping.index import IndexMapper
from torchlink.mapping.matrices import Matrices, require_usable
from torchlink.mapping.measures import dcmc_capacity
from torchlink.transforms.hadamard import sylvester


@dataclass
class Identity(Spreading):
    """No spreading."""

    def matrices(self, mapper: IndexMapper) -> Tensor:
        return _single("identity", mapper, np.eye(mapper.group_size))


@dataclass
class Hadamard(Spreading):
    """The Sylvester matrix over √n."""

    def matrices(self, mapper: IndexMapper) -> Tensor:
        n = mapper.group_size
        require_power_of_two("n", n, "the size of a Hadamard matrix")
        return _single("hadamard", mapper, sylvester(n) / np.sqrt(n))


@dataclass
class GramSchmidt(Spreading):
    """Gaussian matrices with orthonormalised columns: uniformly random unitary matrices.

    Args:
        seed: of the draw.
    """

    seed: int = 0

    def matrices(self, mapper: IndexMapper) -> Tensor:
        q, r = np.linalg.qr(_gaussian(mapper, fixed_rng(self.seed, "gram_schmidt")))
        # Gram-Schmidt gives R a positive diagonal; Householder QR leaves its signs open.
        return torch.from_numpy(q * np.sign(np.diagonal(r, axis1=1, axis2=2).real)[:, None])


@dataclass
class Dispersion(Spreading):
    """Of ``trials`` sets of Gaussian matrices, the one of most DCMC capacity in white noise.

    This is the search of Lu, El-Hajjar and Yang, section II-E. The matrices are not unitary.

    Args:
        trials: how many sets are drawn.
        snr_db: the SNR at which their capacities are compared, in dB.
        samples: noisy codewords for each capacity; all trials see the same.
        seed: of the matrices and the noise.
    """

    trials: int = 16
    snr_db: float = 5.0
    samples: int = 256
    seed: int = 0

    def matrices(self, mapper: IndexMapper) -> Tensor:
        require_range("trials", self.trials, 1, 100_000)
        require(
            self.trials == 1 or mapper.bits_per_group <= MAX_CODEBOOK_BITS,
            f"the dispersion search would weigh 2^{mapper.bits_per_group} codewords "
            f"(limit 2^{MAX_CODEBOOK_BITS}): use trials=1",
        )
        trial_mapper = copy.deepcopy(mapper)
        usage = mapper.patterns.usage().numpy()

        def draw(trial: int) -> Tensor:
            matrices = _gaussian(mapper, fixed_rng(self.seed, "dispersion", trial))
            # Columns count as often as the patterns use them, or the mean power would not be 1.
            norms = np.linalg.norm(matrices * np.sqrt(usage), axis=(1, 2), keepdims=True)
            return torch.from_numpy(matrices * np.sqrt(mapper.group_size) / norms)

        def capacity(trial: int) -> float:
            trial_mapper.matrices = Matrices(draw(trial), trainable=False)
            generator = seeded_generator(self.seed, "dispersion")
            noise_var = 10 ** (-self.snr_db / 10)
            return float(dcmc_capacity(trial_mapper, noise_var, self.samples, generator))

        if self.trials == 1:
            return draw(0)
        with torch.no_grad():
            return draw(max(range(self.trials), key=capacity))


@dataclass
class Unbiased(Spreading):
    """Mutually unbiased bases: columns of different matrices have |aᴴb|² = 1/n.

    There are n + 1 of them for n a power of two or an odd prime.

    Args:
        rotate: turn each basis by a phase of its own. Without that, several active QAM symbols can
            form the same codeword under two bases. PSK of 8 or more points may turn into itself
            and still do so; a run then warns.
    """

    rotate: bool = False

    def matrices(self, mapper: IndexMapper) -> Tensor:
        n = mapper.group_size
        count = mapper.num_matrices
        require(count <= n + 1, f"num_matrices={count}: n={n} has {n + 1} unbiased bases at most")
        require(
            self.rotate or count == 1 or mapper.patterns.active == 1 or n & n - 1 != 0,
            "with k > 1, unbiased bases can send two labels as one codeword: set rotate=true",
        )
        points = np.arange(n)
        if n & n - 1 == 0:
            core = sylvester(n)
            chirps = _binary_chirps(n)
        else:
            prime = all(n % divisor for divisor in range(2, n))
            require(prime, f"n={n}: unbiased bases need a power of two or an odd prime")
            core = np.exp(2j * np.pi * np.outer(points, points) / n)
            chirps = np.exp(2j * np.pi * np.outer(points, points**2) / n)
        bases = np.array(
            [*(chirp[:, None] * core / np.sqrt(n) for chirp in chirps[:count]), np.eye(n)]
        )
        turns = np.exp(0.5j * np.pi * self.rotate * np.arange(count) / count)
        return torch.from_numpy(bases[:count] * turns[:, None, None])


@dataclass
class MatrixFile(Spreading):
    """Matrices of shape (matrices, n, n) from a file of arrays, or one matrix from text.

    One matrix may be (n, n), and a last axis may hold real and imaginary parts. In a ``.mat`` file,
    a cell of matrices and MATLAB's pages (n, n, matrices) also work.

    Args:
        path: the file.
        variable: which of its arrays, if it has several.
        matrix_axis: the axis that counts the matrices, 0 or 2; needed if both readings fit.
    """

    path: str
    variable: str | None = None
    matrix_axis: int | None = None

    def matrices(self, mapper: IndexMapper) -> Tensor:
        n = mapper.group_size
        count = mapper.num_matrices
        require(self.matrix_axis in (None, 0, 2), f"matrix_axis={self.matrix_axis} must be 0 or 2")
        array = read_spreading_matrices(
            self.path, n, count, variable=self.variable, matrix_axis=self.matrix_axis
        )
        matrices = torch.from_numpy(array)
        require_usable(str(self.path), matrices, (count, n, n), mapper.patterns.usage())
        return matrices


@dataclass
class Learned(Spreading):
    """Trainable matrices that stay unitary.

    Args:
        start: the design that gives their first values.
    """

    start: Spreading = field(default_factory=GramSchmidt)
    trainable = True

    def matrices(self, mapper: IndexMapper) -> Tensor:
        return self.start.matrices(mapper)


def _single(name: str, mapper: IndexMapper, matrix: np.ndarray) -> Tensor:
    require(
        mapper.num_matrices == 1,
        f"spreading={name} is one matrix and cannot carry num_matrices={mapper.num_matrices}: "
        "use gram_schmidt or unbiased",
    )
    return torch.from_numpy(matrix[None] + 0j)


def _gaussian(mapper: IndexMapper, rng: np.random.RandomState) -> np.ndarray:
    shape = (mapper.num_matrices, mapper.group_size, mapper.group_size)
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def _binary_chirps(n: int) -> np.ndarray:
    """j^(xᵀMx) for n symmetric binary matrices M whose differences are all invertible.

    The Hankel matrices of the sequences of a maximal-length shift register are such a set.
    """
    width = n.bit_length() - 1
    states = np.arange(n)[:, None] >> np.arange(width) & 1
    for feedback in states[1::2]:
        sequences = states
        for _ in range(n - 1):
            sequences = np.column_stack([sequences, sequences[:, -width:] @ feedback % 2])
        windows = {tuple(sequences[1, step : step + width]) for step in range(n - 1)}
        if len(windows) == n - 1:
            hankel = sequences[:, np.add.outer(np.arange(width), np.arange(width))]
            return 1j ** (np.einsum("xi,aij,xj->ax", states, hankel, states) % 4)
    return np.ones((1, 1))
