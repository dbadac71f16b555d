"""The languages that an endpoint can be written in."""

from html import escape

from treesurr.documents.exports.program import Templates, commented, heading
from treesurr.documents.exports.python import python_function
from treesurr.documents.exports.r import r_function
from treesurr.documents.exports.sas import data_step
from treesurr.documents.exports.sql import select
from treesurr.endpoint import wording
from treesurr.endpoint.endpoint import Endpoint, check_endpoint
from treesurr.endpoint.language import origin_lines, rule_lines
from treesurr.endpoint.wording import with_meaning
from treesurr.errors import TreesurrError, check_choice
from treesurr.report.text import harmless

# --------------------------------------------------------------------------------------------------
# An endpoint as a MethodDef element, to be pasted into a Define-XML 2.1 document.
# --------------------------------------------------------------------------------------------------


def method_def(endpoint: Endpoint, table: str, templates: Templates) -> str:
    """The rule in words, which is what the standard holds binding, then in SAS and in R."""
    return templates.filled(
        "define-method.xml",
        fingerprint=endpoint.fingerprint,
        short=endpoint.fingerprint[:12],
        description=escape("\n".join([*heading(endpoint), "", *_in_words(endpoint)]), quote=False),
        sas=escape(data_step(endpoint, table, templates), quote=False),
        r=escape(r_function(endpoint, templates), quote=False),
    )


def _in_words(endpoint: Endpoint) -> list[str]:
    rule, description = endpoint.rule, endpoint.description
    if not rule.branches():
        return [*wording.formula(rule, description), *wording.item_sentences(rule, description)]
    sentences = []
    for row in wording.rule_table(rule, description):
        when = f" if {' and '.join(row.conditions)}" if row.conditions else ""
        if rule.conditions and row.number == rule.size:
            when = " otherwise"
        score = with_meaning(row.value, rule, description)
        sentences.append(f"{wording.place(row.number)}: the score is {score}{when}.")
    return sentences


# --------------------------------------------------------------------------------------------------
# An endpoint as text that a clinician can edit, and that the method "stated" reads back.
# --------------------------------------------------------------------------------------------------

_HOW_TO_EDIT = (
    'To amend it, edit the lines that are not comments, and give the text to the method "stated". '
    "Keep the comments that start with origin: they let the dossier show what was changed."
)
_LINES = "The first line that matches gives the score. Write ? for a score that is to be fitted."
_ITEMS = "In each item, the first line that matches gives the points."
_GATES = "A gate's score can be changed here, but the gates themselves are set by the study."

_ROUNDING = "Rounding comes before every line, and takes a half away from zero."


def rule_text(endpoint: Endpoint) -> str:
    """The rule in the rule language, between comments on what it reads and where it came from."""
    rule, description = endpoint.rule, endpoint.description
    notes = [f"{wording.heading(description)}: {wording.shape(rule)}.", _HOW_TO_EDIT]
    notes += [_LINES] if rule.branches() else [_ITEMS] if rule.unit else []
    notes += [_GATES] if rule.gates else []
    notes += [_ROUNDING] if rule.decimals else []
    for variable in rule.variables:
        column = wording.seen_as(variable.name, rule, description)
        title = wording.titled(column) if rule.branches() or rule.unit else None
        title = title or wording.coded(variable.name, rule, description)
        levels = " < ".join(variable.levels) if rule.branches() or rule.unit else ""
        if levels or title != variable.name:
            notes.append(harmless(f"  {variable.name}: {'; '.join(filter(None, [title, levels]))}"))
    named, copy = origin_lines(rule, endpoint.record)
    return "\n".join([*named, *commented(notes, "#"), "", *rule_lines(rule), "", *copy, ""])


# --------------------------------------------------------------------------------------------------
# The languages that an endpoint can be written in.
# --------------------------------------------------------------------------------------------------

FILE_NAMES = {
    "sas": "score.sas",
    "r": "score.R",
    "sql": "score.sql",
    "python": "score.py",
    "define-xml": "define-method.xml",
    "html": "score.html",
    "rule": "rule.txt",
}


def export(endpoint: Endpoint, language: str, *, table: str = "trial") -> str:
    """The endpoint as code that runs without treesurr, headed by its fingerprint.

    Parameters
    ----------
    endpoint : Endpoint
        A learner's `endpoint_`, or the result of `load_endpoint`.
    language : {"sas", "r", "sql", "python", "define-xml", "html", "rule"}
        A DATA step, a function `score(data)`, a SELECT, a function `score(row)`, a MethodDef,
        a web page on which to try the rule, whose script defines `score(row)`, or text to edit
        and give to `StatedRule`.
    table : str
        The table that the SAS and the SQL read. A dot follows a library or schema: "adam.adeff".
    """
    check_endpoint(endpoint)
    if isinstance(language, str):
        language = language.lower()
    check_choice("The language", language, list(FILE_NAMES))
    if not isinstance(table, str) or not table.isprintable() or not all(table.split(".")):
        raise TreesurrError(f'The table needs a name such as "adam.adeff"; got {table!r}.')
    return code_of(endpoint, language, Templates(), table)


def code_of(endpoint: Endpoint, language: str, templates: Templates, table: str = "trial") -> str:
    """`export` from these templates."""
    writers = {
        "sas": lambda: data_step(endpoint, table, templates),
        "r": lambda: r_function(endpoint, templates),
        "sql": lambda: select(endpoint, table, templates),
        "python": lambda: python_function(endpoint, templates),
        "define-xml": lambda: method_def(endpoint, table, templates),
        "html": lambda: _web_page(endpoint, templates),
        "rule": lambda: rule_text(endpoint),
    }
    return writers[language]()


def _web_page(endpoint: Endpoint, templates: Templates) -> str:
    from treesurr.documents.exports.page import web_page  # loads pandas, to score its test cases

    return web_page(endpoint, templates)
