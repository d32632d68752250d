"""Arithmetic cost of the stages of a transmitter."""

from dataclasses import dataclass

from torchlink._core.checks import require_power_of_two


@dataclass(frozen=True)
class Operations:
    """Real multiplications and additions. Scaling by 1/√N and reordering are free."""

    multiplications: int = 0
    additions: int = 0

    def __add__(self, other: "Operations") -> "Operations":
        return Operations(
            self.multiplications + other.multiplications, self.additions + other.additions
        )

    def __mul__(self, times: int) -> "Operations":
        return Operations(self.multiplications * times, self.additions * times)


COMPLEX_PRODUCT = Operations(4, 2)
COMPLEX_SUM = Operations(0, 2)
_SUM_AND_DIFFERENCE = Operations(0, 4)


def fft_operations(size: int) -> Operations:
    return (COMPLEX_PRODUCT + _SUM_AND_DIFFERENCE) * _butterflies(size)


def fwht_operations(size: int) -> Operations:
    return _SUM_AND_DIFFERENCE * _butterflies(size)


def _butterflies(size: int) -> int:
    require_power_of_two("size", size, "operations are counted for radix 2")
    return size // 2 * (size.bit_length() - 1)
