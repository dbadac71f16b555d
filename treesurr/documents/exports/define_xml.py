"""An endpoint as a MethodDef element, to be pasted into a Define-XML 2.1 document."""

from html import escape

from treesurr.documents.exports.r import r_function
from treesurr.documents.exports.sas import data_step
from treesurr.documents.exports.source import filled, heading
from treesurr.endpoint import rule_text
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.survival_text import with_meaning


def method_def(endpoint: Endpoint, table: str) -> str:
    """The rule in words, which is what the standard holds binding, then in SAS and in R."""
    return filled(
        "define-method.xml",
        fingerprint=endpoint.fingerprint,
        short=endpoint.fingerprint[:12],
        description=escape("\n".join([*heading(endpoint), "", *_in_words(endpoint)]), quote=False),
        sas=escape(data_step(endpoint, table), quote=False),
        r=escape(r_function(endpoint), quote=False),
    )


def _in_words(endpoint: Endpoint) -> list[str]:
    rule, description = endpoint.rule, endpoint.description
    if not rule.branches():
        return [*rule_text.formula(rule, description), *rule_text.item_sentences(rule, description)]
    return [
        f"{rule_text.place(row.number)}: the score is {with_meaning(row.value, rule, description)}"
        + (f" if {' and '.join(row.conditions)}." if row.conditions else ".")
        for row in rule_text.rule_table(rule, description)
    ]
