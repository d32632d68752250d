"""The users' shares of a block."""

import torch
from torch import Tensor

from torchlink._core.tensors import diagonal
from torchlink.waveforms.base import Waveform


def separate(symbols: Tensor, waveform: Waveform) -> Tensor:
    """``[..., users, blocks, symbols]``: each user's symbols, with the others silent."""
    owners = torch.eye(waveform.users, dtype=symbols.dtype, device=symbols.device)
    masks = owners.repeat_interleave(waveform.symbols // waveform.users, -1)
    # Unlike unsqueeze, this resets the strides of axes of length 1, which confuse torch.compile.
    return symbols.reshape(*symbols.shape[:-2], 1, *symbols.shape[-2:]) * masks.unsqueeze(-2)


def own_shares(symbols: Tensor) -> Tensor:
    """The adjoint of `separate`."""
    shares = symbols.unflatten(-1, (symbols.shape[-3], -1))
    return diagonal(shares, dim1=-4, dim2=-2).mT.flatten(-2)
