"""The words that a cell may hold, and how words are compared. Exported code shares them."""

MISSING_WORDS = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null"})
YES_NO = {"no": 0, "n": 0, "false": 0, "0": 0, "yes": 1, "y": 1, "true": 1, "1": 1}


def normalized(text: object) -> str:
    """The form in which names and labels are compared: no stray spaces, no letter case."""
    return " ".join(str(text).split()).casefold()
