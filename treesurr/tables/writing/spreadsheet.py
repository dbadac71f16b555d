"""Keeping text from running as a formula when a spreadsheet opens our CSV."""

import re

from treesurr.tables.columns import is_number

# Apostrophes are passed over too, so that two different texts never come out the same.
_FORMULA = re.compile(r"[\t\r]|[\s']*[=+\-@＝＋－＠]")


def defused(text: str) -> str:
    """The text, after an apostrophe if it could start a formula. "-1.5" stays a number."""
    is_numeral = is_number(text) and not text[-1].isalpha()
    return f"'{text}" if _FORMULA.match(text) and not is_numeral else text
