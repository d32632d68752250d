"""What the titles in a file of reference points mean."""

import re
from dataclasses import dataclass

from torchlink.io.tables.table import Column

# Other people's names for our columns. Es/N0 is the SNR, since symbols have unit power.
SPELLINGS = {
    "ebn0_db": r"e_?b_?(over_)?n_?[0o]|snr_per_bit",
    "snr_db": r"snrs?|e_?s_?(over_)?n_?[0o]|signal_(to_)?noise_ratio",
    "ber": r"bers?|bit_error_(rate|ratio|probability)|p_?b",
    "ser": r"ser|symbol_error_(rate|ratio|probability)",
    "bler": r"bler|[fw]er|^per|per$|(block|frame|packet|word)_error_(rate|ratio|probability)",
    "ccdf": r"ccdf|pr(ob(ability)?)?(_papr_papr_?0)?",
    "papr_db": r"papr_?0?",
    "nmse_db": r"nmse",
}
UNITS = {"db", "in", "%", "percent", "log", "log10", "lg", "linear", "lin"}
# A title with one of these words describes a curve's points, and is not a curve itself.
AUXILIARY = re.compile(
    r"low(er)?|high|upper|lo|hi|min|max|std|stdev|dev|sd|ci\d*|conf\w*|interval|var|err|errors?"
    r"|bars?|half|width|stopped|count|frames|bits"
    r"|index|symbol|mean|(user|stream)\d+|time|seconds|throughput|efficiency|capacity|mse|evm"
)
SOURCES = re.compile(r"theor\w*|analy\w*|sim(ulat\w*)?|exact|bound|measured")
RATES = ("ber", "ser", "bler", "ccdf")


@dataclass(frozen=True)
class Meaning:
    """What one column of a file holds.

    Attributes:
        column: the file's column.
        quantity: the name of our column.
        label: the rest of the title, which names a set of points, as in `OFDM_BER`.
    """

    column: Column
    quantity: str
    label: str = ""

    def __str__(self) -> str:
        if self.column.title == self.quantity:
            return self.quantity
        return f"{self.column} as {self.quantity}"


def meaning_of(column: Column, wanted: set[str]) -> Meaning | None:
    """What the title says: one of the ``wanted`` result columns, a usual quantity, or nothing."""
    for name in wanted:
        if column.name == own_title(name):
            return Meaning(column, name)
    text = re.sub(r"(?<=[a-z0-9])db(?=_|$)", "_db", column.name)
    for quantity, spelling in SPELLINGS.items():
        rest, count = re.subn(rf"(?<![^_])(?:{spelling})(?![^_])", "", text)
        if count:
            words = [word for word in rest.split("_") if word and word not in UNITS]
            # "BER high" is the end of an interval, but "BER high speed" is a curve.
            named = [word for word in words if not word.isdecimal()]
            if named and all(map(AUXILIARY.fullmatch, named)):
                return None
            return Meaning(column, quantity, _as_written(words, column.title))
    return None


def own_title(key: str) -> str:
    """The `Column.name` of a column that has a config key or a result column for its title."""
    return key.replace(".", "_").lower()


def names_source(column: Column) -> bool:
    """Whether a title such as "theory" makes it a further curve of the quantity beside it."""
    return any(map(SOURCES.fullmatch, column.words)) and not is_auxiliary(column)


def is_auxiliary(column: Column) -> bool:
    """Whether it only describes the points, as a count of frames does."""
    return any(map(AUXILIARY.fullmatch, column.words))


def is_rate(quantity: str) -> bool:
    return quantity.rpartition("_")[2] in RATES


def _as_written(words: list[str], title: str) -> str:
    """The part of the title from the first of the words to the last, if it has no others."""
    pattern = r"[\W_]*".join(map(re.escape, words))
    if match := re.search(pattern, title, re.IGNORECASE):
        return match[0]
    return " ".join(words)
