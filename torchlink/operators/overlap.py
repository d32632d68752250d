"""Users who send on the same resources, each with a channel and a power of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlink._core.checks import require, require_range
from torchlink._core.constants import constant
from torchlink._core.tensors import abs2
from torchlink._core.tracing import has_values
from torchlink.channels import Channel, TapRealisation
from torchlink.mapping import Mapper
from torchlink.operators.antennas import MAX_TX, Antennas
from torchlink.waveforms import Grid

MAX_SPREAD_DB = 60.0  # beyond it, single precision loses the weakest user under the strongest


@dataclass(frozen=True)
class Overlap:
    """Lays the channels of the users side by side, as those of one array.

    To a receiver, users who overlap are transmit antennas that do not cooperate. So the link's
    axis tx runs over the antennas of user after user, and every detector and estimator for several
    antennas serves them. A user's power is a gain in its channel, which its pilots meet too.

    Attributes:
        gains: the mean power gain of each user. Their mean is 1 when it is weighted by the energies
            of the users' codebooks, so the SNR is that of the sum.
        shared_channel: all users meet one draw of the channel, as in a downlink.
    """

    gains: tuple[float, ...] = (1.0,)
    shared_channel: bool = False

    @classmethod
    def of(
        cls,
        mapper: Mapper,
        overlapping_users: int | None,
        user_powers_db: Sequence[float] | None,
        shared_channel: bool = False,
    ) -> "Overlap":
        """From the arguments of `Layout`, of which any one may say how many users there are."""
        users = _user_count(mapper, overlapping_users, user_powers_db)
        levels_db = np.zeros(users) if user_powers_db is None else np.array(user_powers_db, float)
        require(
            bool(np.ptp(levels_db) <= MAX_SPREAD_DB),
            f"user_powers_db={levels_db.tolist()} must be finite, and within {MAX_SPREAD_DB:g} dB "
            "of each other",
        )
        powers = 10 ** ((levels_db - levels_db.max()) / 10)
        mean_power = np.average(powers, weights=_codebook_energies(mapper))
        return cls(tuple((powers / mean_power).tolist()), shared_channel)

    @property
    def users(self) -> int:
        return len(self.gains)

    def all_antennas(self, tx_antennas: int) -> int:
        """The transmit antennas of all users together."""
        total = self.users * tx_antennas
        require(
            self.users == 1 or total <= MAX_TX,
            f"{self.users} overlapping users with tx_antennas={tx_antennas} have {total} antennas "
            f"(limit {MAX_TX}): use fewer",
        )
        return total

    def of_one_user(self, antennas: Antennas) -> Antennas:
        """The part of a link's ``antennas`` that the channel model sees."""
        return replace(antennas, tx=antennas.tx // self.users)

    def draw(
        self,
        channel: Channel,
        grid: Grid,
        batch: tuple[int, ...],
        antennas: Antennas,
        generator: torch.Generator | None,
    ) -> TapRealisation:
        """Realisations with the batch axes ``(*batch, *antennas.pair_axes)``."""
        if self.users == 1:
            return _draw_pairs(channel, grid, batch, antennas, generator)
        own = self.of_one_user(antennas)
        draws = 1 if self.shared_channel else self.users
        drawn = _draw_pairs(channel, grid, (*batch, draws), own, generator)

        def side_by_side(values: Tensor, own_axes: int) -> Tensor:
            shape = values.shape[values.ndim - own_axes :]
            by_user = values.expand(*batch, self.users, *own.pair_axes, *shape)
            by_user = by_user.reshape(*batch, self.users, own.rx, own.tx, *shape)
            by_antenna = by_user.transpose(len(batch), len(batch) + 1)
            return by_antenna.reshape(*batch, antennas.rx, antennas.tx, *shape)

        amplitudes = _amplitudes(self.gains, own.tx, like=drawn.terms)
        result = drawn._rearranged(side_by_side).scaled(amplitudes)
        result.nominal_power = drawn.nominal_power
        return result


def _draw_pairs(
    channel: Channel,
    grid: Grid,
    batch: tuple[int, ...],
    antennas: Antennas,
    generator: torch.Generator | None,
) -> TapRealisation:
    if antennas.pair_axes:
        return channel.draw_pairs(grid, batch, antennas.pair_axes, generator)
    return channel(grid, batch, generator)


def _user_count(mapper: Mapper, stated: int | None, powers_db: Sequence[float] | None) -> int:
    claims = {}
    if mapper.overlapping_users is not None:
        claims["the mapper has codebooks for"] = mapper.overlapping_users
    if stated is not None:
        claims["overlapping_users is"] = stated
    if powers_db is not None:
        require(
            np.ndim(powers_db) == 1 and 1 <= len(powers_db) <= MAX_TX,
            f"user_powers_db takes a list of 1 to {MAX_TX} levels, such as [0,-6]",
        )
        claims["user_powers_db has levels for"] = len(powers_db)
    require(
        len(set(claims.values())) <= 1,
        f"{', and '.join(f'{who} {count}' for who, count in claims.items())} users: "
        "make them agree, or leave overlapping_users out",
    )
    users = next(iter(claims.values()), 1)
    require_range("overlapping_users", users, 1, MAX_TX)
    return users


def _codebook_energies(mapper: Mapper) -> list[float] | None:
    """The mean energy that each user sends; None if all users share one codebook."""
    if mapper.overlapping_users is None or not has_values(mapper.anchor):
        return None
    return abs2(mapper.user_codebooks()).mean((1, 2)).tolist()


@constant
def _amplitudes(gains: tuple[float, ...], tx: int) -> np.ndarray:
    return np.sqrt(gains).repeat(tx)[:, None, None]
