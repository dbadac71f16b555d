"""An endpoint as one web page, on which a reader types a subject's values and sees the path."""

import json
from dataclasses import asdict
from typing import Any

from treesurr.documents.exports import page_markup as markup
from treesurr.documents.exports.cases import example_cases
from treesurr.documents.exports.names import level_codes
from treesurr.documents.exports.source import filled, template_text
from treesurr.documents.exports.steps import TOO_SHORT, Sum, program_of
from treesurr.endpoint import column_text, record_text, rule_text
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Rule, Variable
from treesurr.endpoint.survival_text import landmark_sentences, meaning, scale_sentences
from treesurr.errors import counted
from treesurr.figures import plain
from treesurr.tables.words import MISSING_WORDS

_INVITATION = "Enter a subject's values, and follow them through the rule to the score."
_BOUNDARY = "A value equal to a threshold counts as at most (≤). Do not round before scoring."


def web_page(endpoint: Endpoint) -> str:
    """A file that needs no other, and whose script defines `score(row)`."""
    rule, description, cautions = endpoint.rule, endpoint.description, endpoint.record.cautions
    notes = [rule_text.missing_values(rule), *landmark_sentences(rule)]
    notes += [_BOUNDARY] if rule.splits() else []
    count = counted(len(cautions), "caution")
    listed = [f'<h2 id="cautions">{count} from learning</h2>', "<ul>", *markup.items(cautions)]
    return filled(
        "page.html",
        fingerprint=endpoint.fingerprint,
        short=endpoint.fingerprint[:12],
        title=markup.safe(record_text.heading(description)),
        lead=markup.safe(" ".join([*scale_sentences(rule, description), _INVITATION])),
        verdict=markup.safe(record_text.verdict_text(endpoint.record)),
        side=endpoint.verdict.side if endpoint.verdict else "undecided",
        caution_link=[f'<a class="badge" href="#cautions">{count}</a>'] if cautions else [],
        cautions=[*listed, "</ul>"] if cautions else [],
        fields=markup.fields(rule, description),
        rule=markup.outline(rule, description),
        notes=markup.items([*notes, record_text.learned_from(description)]),
        style=template_text("page.css") + (template_text("page-points.css") if rule.unit else ""),
        # With no "<" in it, no name can end the script or begin a comment.
        data=json.dumps(_data(endpoint), allow_nan=False).replace("<", "\\u003c"),
        scoring=template_text("page-scoring.js")
        + template_text("page-blanks.js") * bool(_blanks(rule)),
        form=template_text("page-form.js"),
    )


def _data(endpoint: Endpoint) -> dict[str, Any]:
    """All that the script knows. No user's name is a key, since "__proto__" is not safe."""
    rule, description, program = endpoint.rule, endpoint.description, program_of(endpoint.rule)
    steps = [*program.derived.values(), program.score]
    table = example_cases(endpoint).iloc[:, 1:]
    expected = table.iloc[:, -1].reset_index(drop=True)
    return {
        "inputs": [_input(variable, rule, description) for variable in rule.inputs],
        "missing": sorted(MISSING_WORDS),
        "derived": [[name, asdict(step)] for name, step in program.derived.items()],
        "score": asdict(program.score),
        "sum": next((asdict(step) for step in steps if isinstance(step, Sum)), None),
        "ends": _ends(rule, description),
        "tooShort": TOO_SHORT,
        "scale": {
            "measure": description.survival and description.survival.measure,
            # What follows the number: "alive at 5 years", or "days".
            "words": meaning(1, rule, description).partition(" ")[2],
        },
        "cases": table.astype(object).where(table.notna(), None).to_numpy().tolist(),
        "examples": expected.dropna().drop_duplicates().index.tolist(),
    }


def _input(variable: Variable, rule: Rule, description: Description) -> dict[str, Any]:
    column, signed = description.column(variable.name), variable.name not in rule.never_negative
    is_ranged = variable.kind == "number" and signed and None not in (column.low, column.high)
    return {
        "name": variable.name,
        "title": column_text.distinct_title(variable.name, rule, description),
        "codes": None if variable.kind == "number" else list(level_codes(variable).items()),
        "signed": signed,
        "range": [column.low, column.high] if is_ranged else None,
    } | ({"blank": _blanks(rule)[variable.name]} if variable.name in _blanks(rule) else {})


def _blanks(rule: Rule) -> dict[str, float]:
    """The columns in which a blank is not missing, with the value that it stands for."""
    never = {variable.name: variable.cut_at for variable in rule.variables if variable.cut_at}
    return never | dict.fromkeys(rule.flags, 0)


def _ends(rule: Rule, description: Description) -> dict[str, dict[str, str]]:
    """What to say of each way in which the steps can end, by the note that it bears."""
    ends = {
        rule_text.place(row.number).lower(): {
            "score": row.score,
            "meaning": meaning(row.value, rule, description),
            "reason": f"{rule_text.place(row.number)}: "
            f"{' and '.join(row.conditions) or 'everyone'}.",
        }
        for row in rule_text.rule_table(rule, description)
    }
    if not rule.branches():
        whole, how = "The formula's sum", "The score is the sum of the formula's parts."
        if rule.unit:
            whole = f"{plain(rule.intercept)} + {plain(rule.unit)} × total points"
            how = f"The score is {whole}."
        ends[""] = {"reason": how}
        for limit in ("lower limit", "upper limit") if rule.limits else ():
            ends[limit] = {"reason": f"{whole} is beyond its {limit}, which is the score."}
    return ends
