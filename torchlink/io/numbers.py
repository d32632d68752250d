"""Numbers as people and programs write them."""

import re

MISSING = {"", "-", "--", "–", "—", "−", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
# Python would read 1_000 as a number, so the underscore becomes a character that it refuses.
TO_ASCII = str.maketrans({"−": "-", "–": "-", "‑": "-", ",": ".", "_": "?", "∞": "inf", "．": "."})
IMAGINARY = re.compile(r"[\d.]\s?\*?[ij]\)?$", re.IGNORECASE)


def to_number(cell: str) -> float | complex | None:
    """The cell's number, or None if it has none. A comma is a decimal comma.

    >>> to_number("−3,5"), to_number("(1 - 2i)"), to_number("1.5×10^-3"), to_number("Rayleigh")
    (-3.5, (1-2j), 0.0015, None)
    """
    text = cell.translate(TO_ASCII)
    try:
        if IMAGINARY.search(text):
            text = text.replace(" ", "").replace("+-", "-")
            return complex(re.sub(r"\*?[iIJ]", "j", text))
        if "^" in text:
            text = re.sub(r"\s*[×x*]\s*10\^", "e", text)
        return float(text)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return to_number(cell.removesuffix("%")) is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING
