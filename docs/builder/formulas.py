"""A MkDocs hook: formulas between dollar signs become MathML, which needs no script or font.

They are LaTeX, in which Greek letters and most signs may stand for themselves.
"""

import html
import logging
import re

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks.formulas")
FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.S)
# Browsers set these as operators between two terms, and stretch them to the whole formula.
TIGHT = re.compile(r"<mo[^>]*>(&#x(?:0007C|0002F|02016);|/)</mo>")
SIGN = re.compile(r"(&#x00028;</mo><mo)(?=>&#x02212;)")
FUNCTION = re.compile(r"<mi>(ln|log|cos|sin|exp)</mi>")
# The converter would take these signs for letters, and space them wrongly.
COMMANDS = str.maketrans(
    {
        "−": "-",
        "′": "'",
        "∑": r"\sum ",
        "∝": r"\propto ",
        "←": r"\leftarrow ",
        "·": r"\cdot ",
        "‖": r"\|",
        "ĥ": r"\hat{h}",
    }
)


def on_page_content(content: str, **_: object) -> str:
    return FORMULA.sub(lambda found: mathml(html.unescape(found[2]), found[1] == "div"), content)


def mathml(latex: str, is_block: bool) -> str:
    result = convert(latex.translate(COMMANDS), display="block" if is_block else "inline")
    for command in re.findall(r"\\[a-zA-Z]+", result):
        log.warning(f"the formula {latex.strip()} has the unknown command {command}")
    result = TIGHT.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', result)
    result = FUNCTION.sub(r'<mo lspace="0.15em" rspace="0.15em">\1</mo>', result)
    return SIGN.sub(r'\1 form="prefix"', result)
