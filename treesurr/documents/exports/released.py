"""Recognizing the code that an earlier release exported, without running it.

The code is written again from the endpoint and that release's own templates, and must match. So
today's helpers, scripts, style and fixed comments may change freely. What we word for each endpoint
(the heading, labels and notes) may change too, given a line in `MENDS`. Without that line, our new
wording could not be told from someone's edit.

On leaving a version behind, copy its templates to templates/<version>/ and add it to `KEPT`.
"""

import re
from dataclasses import replace

from treesurr.documents.exports.languages import FILE_NAMES, code_of
from treesurr.documents.exports.program import Templates
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.wording import is_from_before_verdicts
from treesurr.version import __version__

# The releases whose templates are kept, oldest first.
KEPT = ("0.3.0",)

_LACKED_BY = {"html": ("0.1.",), "rule": ("0.1.", "0.2.", "0.3.")}

# A pattern for wording that a release wrote, and what it has become. Each is applied to the old
# prose and to the new, so it need not tell our words from a user's. It never reaches a statement.
MENDS: list[tuple[str, str]] = [
    (r"(?i)(?<![\d.,])(1 (?:minute|hour|day|week|month|year))s\b", r"\1"),
    (r"\b1 year \(1 year\)", "1 year"),
    (r"(\(cut at \S+ ([^()]+)\)) \(\2\)", r"\1"),
]

# What exports gained with the verdict: a sentence of the heading, which may be wrapped, and on the
# web page a paragraph and its style.
_VERDICT = re.compile(
    r'^(?:(# |-- |   |)Verdict: .*\n(?:\1    .*\n)*|#verdict\b.*\n|  <p id="verdict".*\n)', re.M
)

# Each piece of prose in a language: a sentence of the heading, or the note beside a result.
_HASHED = r"^# .*(?:\n#     .*)*|(?<=  # )[\w ]+$"
_STARRED = r"^   (?:  )?\S.*(?:\n       .*)*|(?<=  /\* )[\w ]+(?= \*/$)"
_PROSE = {
    "python": _HASHED,
    "r": _HASHED,
    "rule": _HASHED,
    "sas": _STARRED,
    "sql": r"^-- .*(?:\n--     .*)*|(?<=  -- )[\w ]+$",
    "define-xml": rf'(?<=<TranslatedText xml:lang="en">)[^<]*|{_HASHED}|{_STARRED}',
    # The words that the script shows; and text between tags, other than the script and the style.
    "html": r'"(?:title|words|meaning|reason)": "(?:[^"\\]|\\.)*"|(?<!<script>)(?<!<style>)'
    r"(?<=>)[^<>]+(?=</?(?!script|style)[a-z])",
}
_WRAPPING = re.compile(r"\n(?:#|--|  )     ")


def languages_of(release: str) -> list[str]:
    """The languages in that release's submission folder."""
    return [each for each in FILE_NAMES if not release.startswith(_LACKED_BY.get(each, ()))]


def can_be_written_again(release: str) -> bool:
    """Whether `is_export` knows all that the release wrote, so that anything else is an edit."""
    return release in (*KEPT, __version__)


def is_export(text: str, endpoint: Endpoint, language: str) -> bool:
    """Whether this is the endpoint's code, as exported today or by the release that locked it."""
    if text == code_of(endpoint, language, Templates()):
        return True
    forms = forms_of(endpoint, language)
    return text in forms or any(_is_reworded(text, form, language) for form in forms)


def forms_of(endpoint: Endpoint, language: str) -> list[str]:
    """What the earlier release that locked the endpoint would export, but in today's wording."""
    if is_from_before_verdicts(endpoint.record):
        # Version 0.2 had no verdict, and worded every score as a leaf's mean.
        oldest = Templates(KEPT[0])
        as_means = endpoint.description.model_copy(update={"leaf_means": True})
        early = code_of(replace(endpoint, description=as_means), language, oldest)
        return [_VERDICT.sub("", early), code_of(endpoint, language, oldest)]
    release = endpoint.record.versions.get("treesurr", "")
    if release not in KEPT:
        return []
    written = [endpoint]
    if release == "0.3.0" and endpoint.rule.form == "points" and endpoint.rule.limits == (0, 1):
        # Its `run` wrote the limits of a binary outcome as whole numbers.
        written.append(replace(endpoint, rule=endpoint.rule.model_copy(update={"limits": (0, 1)})))
    return [code_of(each, language, Templates(release)) for each in written]


def _is_reworded(old: str, new: str, language: str) -> bool:
    """Whether the statements are the same, and so is all prose but for `MENDS`."""
    before, after = (re.split(f"({_PROSE[language]})", text, flags=re.M) for text in (old, new))
    return before[::2] == after[::2] and all(map(_says_the_same, before[1::2], after[1::2]))


def _says_the_same(old: str, new: str) -> bool:
    if old == new:
        return True
    is_wrapped = _WRAPPING.search(old) or _WRAPPING.search(new)
    old, new = _WRAPPING.sub(" ", old), _WRAPPING.sub(" ", new)
    if _mended(old) == old:
        return False
    if not is_wrapped:
        return _mended(old) == _mended(new)
    # A mend moves the line breaks, some of which fall within words.
    return _mended(old).replace(" ", "") == _mended(new).replace(" ", "")


def _mended(prose: str) -> str:
    for old, new in MENDS:
        prose = re.sub(old, new, prose)
    return prose
