"""The arrays that all frames of a link share, with which its data can be read without it."""

import torch
from torch import Tensor

from torchlink._core.tensors import complex_dtype
from torchlink.datasets.fields import Field
from torchlink.layout import Layout
from torchlink.waveforms import Waveform
from torchlink.waveforms.streams import side_by_side

MAX_MATRIX = 2**22  # values
MAX_CODEBOOK_BITS = 16

CONSTANTS = {
    "lags": Field(("lag",), "the delay of each tap, in samples"),
    "time_basis": Field(("sample", "mode"), "the taps are time_basis @ tap_modes"),
    "block_matrix": Field(("block_sample", "symbol"), "the waveform of one block"),
    "frame_matrix": Field(("block", "block_sample", "symbol_block", "symbol"), "the waveform"),
    "codebook": Field(("label", "position"), "the symbols of each group of bits"),
    "user_codebooks": Field(("codebook", "label", "position"), "those of each overlapping user"),
    "data_positions": Field(("group", "position"), "of each group, in the flattened symbols"),
}


def layout_constants(layout: Layout) -> dict[str, Tensor]:
    """Those of the `CONSTANTS` that describe the transmitter, and that are not too large."""
    constants = _waveform_matrix(layout.waveform)
    # Selected mapping moves and turns the data of each block in a way of its own.
    if layout.slm is None:
        constants["data_positions"] = _data_positions(layout)
        if layout.mapper.overlapping_users is not None:
            constants["user_codebooks"] = layout.symbol_prior.user_codebooks()
        elif layout.mapper.bits_per_group <= MAX_CODEBOOK_BITS:
            constants["codebook"] = layout.symbol_prior.codebook()
    return constants


def _waveform_matrix(waveform: Waveform) -> dict[str, Tensor]:
    blocks = waveform.blocks if waveform.spans_blocks else 1
    symbols = blocks * waveform.symbols
    if symbols * blocks * waveform.size > MAX_MATRIX:
        return {}
    like = waveform.anchor
    units = torch.eye(symbols, dtype=complex_dtype(like), device=like.device)
    matrix = waveform.modulate(units.view(symbols, blocks, -1)).movedim(0, -1)
    if waveform.spans_blocks:
        return {"frame_matrix": matrix.unflatten(-1, (blocks, -1))}
    return {"block_matrix": matrix[0]}


def _data_positions(layout: Layout) -> Tensor:
    shape = torch.Size([layout.antennas.tx, layout.waveform.blocks, layout.waveform.symbols])
    places = torch.arange(shape.numel(), device=layout.mapper.anchor.device).view(shape)
    places = side_by_side(places)
    if layout.placement is not None:
        places = layout.placement.adjoint(places)
    return layout.symbol_prior.group(places).flatten(0, -2)
