"""Names and levels as other languages can spell them."""

import re
import string
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, count

from treesurr.endpoint.rule import Variable
from treesurr.tables.words import MISSING_WORDS, YES_NO, folded, normalized

# SAS allows 32 characters, and a name may yet get a prefix and a number.
_LONGEST_STEM = 26
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def unused(name: str, taken: Iterable[str]) -> str:
    """`name`, or else `name_2` and so on: the first that is not taken in any letter case."""
    keys = set(map(normalized, taken))
    numbered = (f"{name}_{number}" if number > 1 else name for number in count(1))
    return next(candidate for candidate in numbered if normalized(candidate) not in keys)


def result_name(columns: Sequence[str]) -> str:
    """The new column: "score", unless the rule reads a column of that name."""
    return unused("endpoint_score" if "score" in map(normalized, columns) else "score", columns)


def identifiers(names: Sequence[str], prefix: str, taken: Iterable[str] = ()) -> dict[str, str]:
    """For each name a distinct one of ASCII letters, digits and underscores."""
    chosen: dict[str, str] = {}
    taken = list(taken)
    for name in names:
        letters = [c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)]
        stem = "_".join(re.findall("[A-Za-z0-9]+", "".join(letters)))
        stem = stem if stem[:1].isalpha() else f"v{stem}"
        chosen[name] = unused(prefix + stem[:_LONGEST_STEM], [*taken, *chosen.values()])
    return chosen


def column_names(names: Sequence[str], is_legal: Callable[[str], object]) -> dict[str, str]:
    """Each column's name in a language that ignores case: its own wherever that is possible."""
    kept: dict[str, str] = {}
    for name in filter(is_legal, names):
        kept.setdefault(name.lower(), name)
    mapped = identifiers([name for name in names if name not in kept.values()], "", kept)
    return {name: mapped.get(name, name) for name in names}


def _forms(level: str) -> tuple[str, str]:
    """With accented letters whole, and with combining accents. Exported code lists both."""
    return unicodedata.normalize("NFC", level), unicodedata.normalize("NFD", level)


def level_codes(variable: Variable) -> dict[str, int]:
    """The code of each text that `score` accepts, folded. A level like "N/A" means missing."""
    if variable.kind == "yes-no":
        return YES_NO
    levels = enumerate(variable.levels)
    codes = {folded(text): code for code, level in levels for text in _forms(level)}
    return {text: code for text, code in codes.items() if text not in MISSING_WORDS}


def spellings(variable: Variable) -> dict[str, int]:
    """`level_codes` for a language that can be trusted to lower A to Z, and no other letter."""
    codes = level_codes(variable)
    found = dict(codes)
    for level in chain.from_iterable(map(_forms, variable.levels)):
        tidy = " ".join(level.split())
        for text in (tidy, tidy.lower(), tidy.upper(), tidy.capitalize(), tidy.title()):
            if normalized(text) in codes:
                found[text.translate(_ASCII_LOWER)] = codes[normalized(text)]
    # Neither R nor SQL can hold a null character in a string.
    return {text: code for text, code in found.items() if "\0" not in text}


def by_code(codes: dict[str, int]) -> dict[int, list[str]]:
    """The texts that stand for each code, lowest code first."""
    return {
        code: [text for text in codes if codes[text] == code] for code in sorted({*codes.values()})
    }
