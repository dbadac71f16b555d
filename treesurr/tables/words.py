"""How words and units are spelt, and which spellings mean the same. Exported code shares them."""

import re
import unicodedata
from collections.abc import Container

# --------------------------------------------------------------------------------------------------
# The words that a cell may hold, and how words are compared. Exported code shares them.
# --------------------------------------------------------------------------------------------------

MISSING_WORDS = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null"})
YES_NO = {"no": 0, "n": 0, "false": 0, "0": 0, "yes": 1, "y": 1, "true": 1, "1": 1}
NAMES_OF_IDENTIFIERS = re.compile(r"id$|^id|subj|patient|participant|number", re.I)
# Read as declared levels, the absence first, so that the rule itself holds their meaning.
TWO_VALUED = (
    ("Unchecked", "Checked"),
    ("Negative", "Positive"),
    ("Neg", "Pos"),
    ("Absent", "Present"),
    ("Normal", "Abnormal"),
    ("Not detected", "Detected"),
    ("Undetectable", "Detectable"),
    ("Non-reactive", "Reactive"),
    ("Non-responder", "Responder"),
)
_OF_AN_ASSAY = r"(the )?((lower|upper) )?(limit( of \w+)?|(detect|quanti)\w+( limit)?|range)"
_BEYOND = {
    "<": r"b(lq|ql|ll?o[qd]|ld|dl)|n\.?[dq]\.?|tnd|undetect(able|ed)"
    r"|(target )?(not |non-?)(detect(ed|able)|quantifiable)|ll?o[qd]"
    rf"|(<=?|≤|below|less than) ?(ll?o?[qd]|m?dl|ql|blq|{_OF_AN_ASSAY})",
    ">": rf"a(lq|ql|u?loq)|uloq|(>=?|≥|above|greater than) ?(u?lo?q|ql|{_OF_AN_ASSAY})",
}


def side_of_limit(text: str) -> str | None:
    """The sign "<" for a word such as BLQ or <LLOQ, and ">" for one such as ALQ."""
    word = normalized(text)
    return next((sign for sign, words in _BEYOND.items() if re.fullmatch(words, word)), None)


def means(name: object, column: object, columns: Container[object]) -> bool:
    """Whether a user's `name` is that of this column. An exact spelling means no other."""
    return name == column if name in columns else normalized(name) == normalized(column)


def normalized(text: object) -> str:
    """The form in which names and labels are compared: `folded`, and "é" as one character."""
    return folded(unicodedata.normalize("NFC", str(text)))


def folded(text: str) -> str:
    """No stray spaces and no letter case. Levels are sorted so, which fingerprints depend on."""
    return " ".join(text.split()).casefold()


# --------------------------------------------------------------------------------------------------
# Units as people spell them: which spellings mean the same, and which are units of time.
# --------------------------------------------------------------------------------------------------

DAY = 86_400
# In seconds. A month and a year have no fixed length, so theirs serve only to compare roughly.
SECONDS_IN = {
    **{"seconds": 1, "minutes": 60, "hours": 3_600, "days": DAY, "weeks": 7 * DAY},
    **{"months": 2_629_800, "years": 31_557_600},
}
INEXACT = {"months", "years"}
_TIME_WORDS = {
    "seconds": "s|secs?|seconds?",
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?",
    "days": "d|dys?|ady|visitdy|days?",
    "weeks": "wks?|weeks?",
    "months": "mos?|mths?|months?",
    "years": "yrs?|years?",
}
_POWERS = {"": 0, "k": 3, "d": -1, "c": -2, "m": -3, "u": -6, "mc": -6, "n": -9, "p": -12, "f": -15}
_METRIC = re.compile(r"(mc|[kdcmunpf]?)(g|l|mol|i?u|m|kat|pa)")
_COUNT = re.compile(r"x?10[\^*e](\d+)(?:cells)?|cells")
_OTHERS = {"%": "%", "percent": "%", "mmhg": "mmhg", "lb": "lb", "lbs": "lb", "in": "in"}
_OTHERS |= {"c": "c", "f": "f", "m2": "m2", "copies": "copies"}


def time_unit(unit: str | None) -> str | None:
    """The name, such as "days", of a unit of time however it is spelt; None for anything else."""
    spelt = normalized(unit or "").removesuffix("(s)").removesuffix(".")
    return next((name for name, words in _TIME_WORDS.items() if re.fullmatch(words, spelt)), None)


def time_unit_within(name: str) -> str | None:
    """The unit of time among the words of a name such as "os_months", "visitDay" or "Week 12"."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    return next((unit for word in words if len(word) > 1 and (unit := time_unit(word))), None)


def unit_in_label(label: str) -> str | None:
    """The unit that a label gives, as in "Albumin (g/L)" or "Overall survival in months"."""
    pattern = r"(?!\(s\))[(\[](?:in )?([^()\[\]]+)[)\]]|(?:\bin|,) (\w{3,})$"
    for bracketed, ending in re.findall(pattern, label, re.I):
        if unit := time_unit(bracketed or ending):
            return unit
        if any(_parts(bracketed)):
            return str(bracketed).strip()
    return None


def are_same(unit: str, other: str) -> bool:
    """Whether the two are known to be one unit, as "DAYS" and "d" are, or "ng/mL" and "µg/L"."""
    return (_meaning(unit) or _plain(unit)) == (_meaning(other) or _plain(other))


def is_known(unit: str) -> bool:
    """Whether the unit is understood, so that any other that is understood is truly another."""
    return _meaning(unit) is not None


def _plain(unit: str) -> str:
    return re.sub(r"[\s°]", "", normalized(unit)).replace("μ", "u").replace("²", "2")


def _meaning(unit: str) -> tuple[tuple[str, ...], int] | None:
    """The quantities above and below the stroke, and the power of ten of the whole."""
    parts = [part for part in _parts(unit) if part]
    if len(parts) <= unit.count("/"):
        return None
    return tuple(base for base, _ in parts), parts[0][1] - sum(power for _, power in parts[1:])


def _parts(unit: str) -> list[tuple[str, int] | None]:
    return [_quantity(word) for word in _plain(unit).split("/")]


def _quantity(word: str) -> tuple[str, int] | None:
    if base := time_unit(word) or _OTHERS.get(word):
        return base, 0
    if metric := _METRIC.fullmatch(word):
        return metric[2].removeprefix("i"), _POWERS[metric[1]]
    return ("cells", int(count[1] or 0)) if (count := _COUNT.fullmatch(word)) else None
