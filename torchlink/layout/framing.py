"""Where each bit of a frame goes."""

import numpy as np
import torch
from torch import Tensor

from torchlink._core.bits import hard_bits
from torchlink._core.checks import require
from torchlink._core.seeds import fixed_rng
from torchlink._core.tensors import Layer, take
from torchlink.coding import Code
from torchlink.coding.base import checked_message_llr
from torchlink.layout.bit_interleaver import interleaved_places, interleaver_obstacle
from torchlink.mapping import Mapper


class Framing(Layer):
    """Maps a frame's information bits to its channel bits, and back.

    The channel bits of a block are those of its pilots, then those of its groups. With a code,
    the information bits are the unprotected ones, then the messages of user after user. With
    ``interleave``, one fixed random permutation scatters each user's coded bits over the frame.
    Behind a code's bit interleaver it scatters whole symbols, so each bit keeps its reliability.

    Attributes:
        bits, channel_bits: how many a frame has.
        is_index, owner: for each information bit, whether it is an index bit, and its user.
        has_unprotected_data: whether a code leaves out some of the bits that the mapper sends.
        can_interleave_bits: whether each codeword fills whole symbols of several bits.
    """

    coded: Tensor  # the channel bit of each bit of the codewords
    plain: Tensor  # the channel bits that no code protects
    order: Tensor  # the inverse of the permutation [plain, coded]

    def __init__(
        self,
        mapper: Mapper,
        code: Code | None,
        *,
        blocks: int,
        users: int,
        groups: int,
        pilot_bits: int,
        code_index_bits: bool,
        interleave: bool = False,
    ) -> None:
        super().__init__()
        self.code = code
        self.blocks = blocks
        self.pilot_bits = pilot_bits
        data_bit = np.arange(groups * mapper.bits_per_group)
        on_pilots = np.ones(pilot_bits, dtype=bool)
        is_index = np.append(on_pilots, data_bit % mapper.bits_per_group < mapper.index_bits)
        pilot_owner = np.arange(pilot_bits) * users // max(pilot_bits, 1)
        owner = np.append(pilot_owner, data_bit * users // len(data_bit))
        self.is_index = np.tile(is_index, blocks)
        self.owner = np.tile(owner, blocks)
        self.bits = self.channel_bits = len(self.owner)
        self.codewords = 0
        self.has_unprotected_data = False
        self.can_interleave_bits = False
        if code is not None:
            rows = self._interleaver_rows(code, mapper, code_index_bits and bool(is_index.any()))
            self._place_code(code, users, ~self.is_index | code_index_bits, interleave, rows)

    def _interleaver_rows(self, code: Code, mapper: Mapper, codes_index_bits: bool) -> int:
        """The rows of the bit interleaver. A single row leaves the bits in order."""
        if mapper.bits_per_symbol < 2:
            return 1
        obstacle = interleaver_obstacle(mapper, code.n, codes_index_bits)
        self.can_interleave_bits = obstacle is None
        if not code.bit_interleaver:
            return 1
        require(
            self.can_interleave_bits,
            f"code.bit_interleaver sorts a codeword into symbols, but {obstacle}, or set "
            "code.bit_interleaver=false",
        )
        return mapper.bits_per_symbol

    def _place_code(
        self, code: Code, users: int, protected: np.ndarray, interleave: bool, rows: int
    ) -> None:
        require(
            bool(protected.any()),
            "this mapper sends only index bits, and the code leaves those out: set "
            "code_index_bits=true",
        )
        coded = np.flatnonzero(protected)
        plain = np.flatnonzero(~protected)
        coded = coded[np.argsort(self.owner[coded], kind="stable")]
        require(
            len(coded) % (users * code.n) == 0,
            f"code.n={code.n} must divide the {len(coded) // users} bits that a user's code "
            "protects in a frame: change code.n, waveform.size or waveform.blocks",
        )
        if interleave:
            shares = coded.reshape(users, -1, rows)
            coded = shares[:, fixed_rng("interleaver").permutation(shares.shape[1])].flatten()
        coded = interleaved_places(coded, code.n, rows)
        self.codewords = len(coded) // code.n
        self.has_unprotected_data = len(plain) > self.blocks * self.pilot_bits
        message_owner = self.owner[coded[:: code.n]].repeat(code.k)
        self.owner = np.append(self.owner[plain], message_owner)
        self.bits = len(self.owner)
        self.is_index = np.arange(self.bits) < len(plain)
        self.store_index("coded", torch.from_numpy(coded))
        self.store_index("plain", torch.from_numpy(plain))
        self.store_index("order", torch.from_numpy(np.argsort(np.append(plain, coded))))

    def forward(self, bits: Tensor) -> Tensor:
        """Information bits ``[..., bits]`` to channel bits ``[..., channel_bits]``."""
        require(isinstance(bits, Tensor), "bits must be a tensor: pass torch.as_tensor(bits)")
        require(
            bits.shape[-1] == self.bits,
            f"got {bits.shape[-1]} bits on the last axis: a frame of this link takes {self.bits}",
        )
        bits = bits.to(self.anchor.dtype)
        if self.code is None:
            return bits
        plain, messages = bits.tensor_split([len(self.plain)], -1)
        return self.merge(plain, self.code(messages.unflatten(-1, (-1, self.code.k))))

    def decode(self, llr: Tensor) -> Tensor:
        """LLRs of the channel bits to information bits."""
        if self.code is None:
            return hard_bits(llr)
        return self.information(llr, self.code.decode(self.words(llr)))

    def message_llr(self, llr: Tensor) -> Tensor:
        """LLRs of the channel bits to those of the information bits, through the decoder."""
        if self.code is None:
            return llr
        messages = checked_message_llr(self.code, self.words(llr))
        return torch.cat([take(llr, self.plain), messages.flatten(-2)], -1)

    def words(self, values: Tensor) -> Tensor:
        """Of ``[..., channel_bits]``, those of each codeword: ``[..., codewords, n]``."""
        return take(values, self.coded).unflatten(-1, (self.codewords, -1))

    def merge(self, plain: Tensor, words: Tensor) -> Tensor:
        """``[..., channel_bits]`` from the unprotected bits' values and the codewords'."""
        return take(torch.cat([plain, words.flatten(-2)], -1), self.order)

    def data_llr(self, word_llr: Tensor) -> Tensor:
        """LLRs ``[..., codewords, n]`` as a detector orders them; unprotected bits get 0."""
        unprotected = word_llr.new_zeros(*word_llr.shape[:-2], len(self.plain))
        return self.split(self.merge(unprotected, word_llr))[1]

    def information(self, llr: Tensor, messages: Tensor) -> Tensor:
        """The information bits, given the decoded ``messages`` ``[..., codewords, k]``."""
        return torch.cat([hard_bits(take(llr, self.plain)), messages.flatten(-2)], -1)

    def split(self, channel_bits: Tensor) -> tuple[Tensor, Tensor]:
        """The bits of the pilots and of the data, each ``[..., blocks, bits]``."""
        by_block = channel_bits.unflatten(-1, (self.blocks, -1))
        return by_block[..., : self.pilot_bits], by_block[..., self.pilot_bits :]
