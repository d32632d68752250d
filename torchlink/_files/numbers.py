"""Numbers as people and programs write them."""

import re

MISSING = {"", "-", "--", "–", "—", "−", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
PLAIN = str.maketrans({"−": "-", "–": "-", "‑": "-", ",": ".", "_": "?", "∞": "inf", "．": "."})
IMAGINARY = re.compile(r"[\d.]\s?\*?[ij]\)?$", re.IGNORECASE)


def to_number(cell: str) -> float | complex | None:
    """None if the cell is no number. A comma is a decimal one.

    >>> to_number("−3,5"), to_number("(1 - 2i)"), to_number("1.5×10^-3"), to_number("Rayleigh")
    (-3.5, (1-2j), 0.0015, None)
    """
    text = cell.translate(PLAIN)
    try:
        if IMAGINARY.search(text):
            return complex(re.sub(r"\*?[iIJ]", "j", text.replace(" ", "").replace("+-", "-")))
        return float(re.sub(r"\s*[×x*]\s*10\^", "e", text) if "^" in text else text)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return to_number(cell.removesuffix("%")) is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING
