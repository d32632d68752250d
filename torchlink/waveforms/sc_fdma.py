"""Single-carrier FDMA for several users, on the Fourier or the wavelet transform."""

from typing import Literal

from torch import Tensor

from torchlink._core.checks import require, require_choice, require_range
from torchlink.transforms import DFT, DWT
from torchlink.waveforms.base import Waveform


class SCFDMA(Waveform):
    """Each user transforms its symbols and puts them on its carriers (Lu, El-Hajjar and Yang).

    User u owns the u-th of ``users`` equal, consecutive shares of each block's symbols.

    Args:
        users: how many; it must divide ``size``.
        transform: ``dwt`` or ``dft``, for the user's symbols and for the whole block.
        wavelet: for ``dwt``, an orthogonal wavelet of PyWavelets, such as ``haar`` or ``db4``.
        levels: the depth of each `DWT`; by default, as often as its length can be halved.
        allocation: ``interleaved`` gives user u the carriers ``u::users``; ``localised`` gives
            it adjacent ones.
        precode: without it the symbols sit on the carriers themselves, as in OFDMA.

    The other arguments are those of `Waveform`.
    """

    def __init__(
        self,
        size: int = 64,
        cp: int = 32,
        blocks: int = 16,
        spacing_khz: float = 120.0,
        *,
        users: int = 2,
        transform: Literal["dwt", "dft"] = "dwt",
        wavelet: str = "haar",
        levels: int | None = None,
        allocation: Literal["interleaved", "localised"] = "interleaved",
        precode: bool = True,
    ) -> None:
        super().__init__(size, cp, blocks, spacing_khz)
        require_range("users", users, 1, size)
        require(size % users == 0, f"users={users} must divide size={size}")
        require_choice("transform", transform, ("dwt", "dft"))
        require_choice("allocation", allocation, ("interleaved", "localised"))
        self.users = users
        self.allocation = allocation
        self.precode = precode
        self.users_share_bins = transform == "dwt" and users > 1
        self.transform = DWT(wavelet, levels) if transform == "dwt" else DFT()

    def modulate(self, symbols: Tensor) -> Tensor:
        shares = symbols.unflatten(-1, (self.users, -1))
        if self.precode:
            shares = self.transform(shares)
        if self.allocation == "interleaved":
            shares = shares.mT
        return self.transform.inverse(shares.flatten(-2))

    def demodulate(self, samples: Tensor) -> Tensor:
        return self.from_carriers(self.transform(samples))

    def from_carriers(self, carriers: Tensor) -> Tensor:
        """The symbols of all users, ``[..., size]``.

        Args:
            carriers: the transform of a block, complex ``[..., size]``.
        """
        if self.allocation == "interleaved":
            shares = carriers.unflatten(-1, (-1, self.users)).mT
        else:
            shares = carriers.unflatten(-1, (self.users, -1))
        if self.precode:
            shares = self.transform.inverse(shares)
        return shares.flatten(-2)
