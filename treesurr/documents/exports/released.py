"""Recognizing the code that a release exported, without running it, after we have reworded it.

The code is written again from the endpoint and that release's own templates, and must match. So
today's helpers, scripts, style and fixed comments may change freely. What we word for each endpoint
(the heading, labels and notes) may change too, given a line in `MENDS`. Without that line, our new
wording could not be told from someone's edit.

On leaving a version behind, copy its templates to templates/<version>/ and add it to `KEPT`.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from treesurr.documents.exports.languages import FILE_NAMES, code_of
from treesurr.documents.exports.program import Templates
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.wording import is_from_before_verdicts
from treesurr.version import __version__

# The releases whose templates are kept, oldest first.
KEPT = ("0.3.0",)

# A pattern for wording that a release wrote, and what it has become. Each is applied to the old
# prose and to the new, so it need not tell our words from a user's. It never reaches a statement.
MENDS: list[tuple[str, str]] = [
    (r"(?i)(?<![\d.,])(1 (?:minute|hour|day|week|month|year))s\b", r"\1"),
    (r"\b1 year \(1 year\)", "1 year"),
]

# What exports gained with the verdict: a sentence of the heading, which may be wrapped, and on the
# web page a paragraph and its style.
_VERDICT = re.compile(
    r'^(?:(# |-- |   |)Verdict: .*\n(?:\1    .*\n)*|#verdict\b.*\n|  <p id="verdict".*\n)', re.M
)

# Where each language has prose: the heading comment, and the note beside a result.
_HASHED = r"(?P<hashed>^# Fingerprint: .*(?:\n#.*)*)|(?<=  # )[\w ]+$"
_STARRED = r"(?P<starred>(?<=^/\*\n)   Fingerprint: (?s:.*?)(?=\*/))|(?<=  /\* )[\w ]+(?= \*/$)"
_PROSE = {
    "python": _HASHED,
    "r": _HASHED,
    "sas": _STARRED,
    "sql": r"(?P<dashed>^-- Fingerprint: .*(?:\n--.*)*)|(?<=  -- )[\w ]+$",
    "define-xml": rf'(?<=<TranslatedText xml:lang="en">)[^<]*|{_HASHED}|{_STARRED}',
    # The words that the script shows; and text between tags, other than the script and the style.
    "html": r'"(?:title|words|meaning|reason)": "(?:[^"\\]|\\.)*"|(?<!<script>)(?<!<style>)'
    r"(?<=>)[^<>]+(?=</?(?!script|style)[a-z])",
}
_LINE_STARTS = {"hashed": "\n#", "dashed": "\n--", "starred": "\n"}


def languages_of(release: str) -> list[str]:
    """The languages in that release's submission folder."""
    return [each for each in FILE_NAMES if each != "html" or not release.startswith("0.1.")]


def can_be_written_again(release: str) -> bool:
    """Whether `is_export` knows all that the release wrote, so that anything else is an edit."""
    return release in (*KEPT, __version__)


def is_export(text: str, endpoint: Endpoint, language: str) -> bool:
    """Whether this is the endpoint's code, as exported today or by the release that locked it."""
    if text == code_of(endpoint, language, Templates()):
        return True
    release = endpoint.record.versions.get("treesurr", "")
    if is_from_before_verdicts(endpoint.record):
        # Version 0.2 had no verdict, and worded every score as a leaf's mean.
        oldest = Templates(KEPT[0])
        as_means = endpoint.description.model_copy(update={"leaf_means": True})
        early = _VERDICT.sub("", code_of(replace(endpoint, description=as_means), language, oldest))
        forms = [early, code_of(endpoint, language, oldest)]
    else:
        forms = [code_of(endpoint, language, Templates(release))] if release in KEPT else []
    if text in forms:
        return True
    mended = _mended(text, language, MENDS)
    has_old_wording = mended != _mended(text, language, [])
    return has_old_wording and any(mended == _mended(form, language, MENDS) for form in forms)


def _mended(text: str, language: str, mends: Sequence[tuple[str, str]]) -> str:
    """The code with its prose mended, and its heading unwrapped, since a mend moves line breaks."""

    def mend(prose: re.Match[str]) -> str:
        words, line_start = prose[0], _LINE_STARTS.get(prose.lastgroup or "")
        if line_start:
            words = re.sub(" +", " ", words.replace(line_start, " "))
        for old, new in mends:
            words = re.sub(old, new, words)
        # A line may have been broken within a word.
        return words.replace(" ", "") if line_start else words

    return re.sub(_PROSE[language], mend, text, flags=re.M)
