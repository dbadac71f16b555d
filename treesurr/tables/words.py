"""The words that a cell may hold, and how words are compared. Exported code shares them."""

import re
import unicodedata

MISSING_WORDS = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null"})
YES_NO = {"no": 0, "n": 0, "false": 0, "0": 0, "yes": 1, "y": 1, "true": 1, "1": 1}
NAMES_OF_IDENTIFIERS = re.compile(r"id$|^id|subj|patient|participant|number", re.I)


def normalized(text: object) -> str:
    """The form in which names and labels are compared: `folded`, and "é" as one character."""
    return folded(unicodedata.normalize("NFC", str(text)))


def folded(text: str) -> str:
    """No stray spaces and no letter case. Levels are sorted so, which fingerprints depend on."""
    return " ".join(text.split()).casefold()
