"""The spreading matrices of a mapper, fixed or trainable."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchlink._core.checks import require
from torchlink._core.tensors import Layer, abs2, as_complex, as_real
from torchlink.mapping.design import Spreading

MAX_ENTRIES = 2**24


class Matrices(Layer):
    """Calling it gives complex ``[num_matrices, n, n]``.

    Trainable matrices are start·(I − S)⁻¹(I + S) with S skew-Hermitian (the Cayley map), so they
    are unitary wherever the optimiser goes.
    """

    start: Tensor
    rotation: Tensor

    def __init__(self, matrices: Tensor, trainable: bool) -> None:
        super().__init__()
        self.trainable = trainable
        self.unitary = _is_unitary(matrices)
        require(self.unitary or not trainable, "learned spreading must start from unitary matrices")
        self.store("start", as_real(matrices))
        if trainable:
            self.store("rotation", torch.zeros(matrices.shape), trainable=True)

    @classmethod
    def design(cls, spreading: Spreading | Tensor, mapper: Any) -> Matrices:
        n = mapper.group_size
        shape = (mapper.num_matrices, n, n)
        require(
            mapper.num_matrices * n * n <= MAX_ENTRIES,
            f"num_matrices={mapper.num_matrices} with n={n} exceeds the limit of 2^24 entries",
        )
        if isinstance(spreading, Tensor):
            matrices = spreading
            trainable = False
        else:
            matrices = spreading.matrices(mapper)
            trainable = spreading.trainable
        require_usable("spreading", matrices, shape, mapper.patterns.usage())
        return cls(matrices.to(torch.complex128), trainable)

    def forward(self) -> Tensor:
        start = as_complex(self.start)
        if not self.trainable:
            return start
        skew = torch.complex(self.rotation - self.rotation.mT, self.rotation + self.rotation.mT) / 4
        identity = torch.eye(skew.shape[-1], dtype=skew.dtype, device=skew.device)
        return start @ torch.linalg.solve_ex(identity - skew, identity + skew).result

    def undo(self, method: str) -> Tensor:
        """The inverses of the matrices, or their adjoints."""
        if self.unitary or method == "adjoint":
            return self().mH.resolve_conj()
        return torch.linalg.inv_ex(self()).inverse

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # The mapper chose its search for the kind of matrices that it was built with.
        if prefix + "start" in state:
            require(
                _is_unitary(as_complex(state[prefix + "start"])) or not self.unitary,
                "the saved matrices are not unitary: build the mapper with the same spreading",
            )
        super()._load_from_state_dict(state, prefix, *args)


def require_usable(
    source: str, matrices: Tensor, shape: tuple[int, int, int], usage: Tensor | float = 1.0
) -> None:
    """``usage`` weighs the columns. A link reports a power that is 1 only without it."""
    require(
        matrices.shape == shape,
        f"{source} has shape {tuple(matrices.shape)}, but num_matrices and n ask for {shape}",
    )
    powers = abs2(matrices.detach()).cpu().sum(-2)
    power = float((powers * usage).mean())
    require(
        min(abs(power - 1), abs(float(powers.mean()) - 1)) < 1e-3,
        f"{source} would send a mean power of {power:.4g}, not 1, and shift every curve: "
        f"divide the matrices by {power**0.5:.6g}",
    )
    require(
        bool((torch.linalg.matrix_rank(matrices.detach().to(torch.complex64)) == shape[-1]).all()),
        f"{source} holds a singular matrix, which cannot be despread",
    )


def _is_unitary(matrices: Tensor) -> bool:
    identity = torch.eye(matrices.shape[-1], device=matrices.device)
    return bool((matrices.mH @ matrices - identity).abs().max() < 1e-3)
