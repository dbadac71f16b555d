"""An endpoint as one web page, on which a reader types a subject's values and sees the path."""

import json
import re
from collections.abc import Iterable
from dataclasses import asdict
from html import escape
from typing import Any

from treesurr.documents.exports.cases import codes_of, example_cases, level_name, statuses
from treesurr.documents.exports.program import (
    TOO_SHORT,
    Step,
    Sum,
    Templates,
    Truth,
    level_codes,
    program_of,
)
from treesurr.endpoint import wording
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import HALF, Branch, EventTime, Rule, Term, Variable
from treesurr.endpoint.wording import landmark_sentences, meaning, scale_sentences
from treesurr.errors import counted
from treesurr.report import text
from treesurr.report.numbers import number, plain
from treesurr.tables.words import MISSING_WORDS

# --------------------------------------------------------------------------------------------------
# The web page's form and its outline of the rule. Users' words pass through `safe`.
#
# An element's `data-path` has a letter for each answer that leads to it, as the script counts them:
# "y" for a gate's yes, a value at most the threshold or a condition met, and "n" otherwise.
# --------------------------------------------------------------------------------------------------

_DEEPEST_CHART = 3


def safe(words: str) -> str:
    """Words that stay words, in an element or in an attribute."""
    return escape(text.harmless(words))


def items(sentences: Iterable[str]) -> list[str]:
    """The items of a list."""
    return [f"<li>{safe(sentence)}</li>" for sentence in sentences]


def fields(rule: Rule, description: Description) -> list[str]:
    """A field for each column, numbered as in `rule.inputs`. A time comes before its event."""
    places = {variable.name: (at, 1) for at, variable in enumerate(rule.inputs)}
    for each in rule.event_times:
        first = min(places[each.time][0], places[each.event.name][0])
        places |= {each.time: (first, 0), each.event.name: (first, 1)}
    ordered = sorted(enumerate(rule.inputs), key=lambda pair: places[pair[1].name])
    return [line for at, variable in ordered for line in _field(at, variable, rule, description)]


def _field(at: int, variable: Variable, rule: Rule, description: Description) -> list[str]:
    name, column = variable.name, description.column(variable.name)
    title = safe(wording.distinct_title(name, rule, description))
    timed = next((each for each in rule.event_times if each.event.name == name), None)
    hint = "" if variable.kind != "number" else wording.contents(variable, rule, description)
    if timed:
        hint = f"at the time given for {description.column(timed.time).title}"
    described = f'aria-describedby="hint-{at} remark-{at}"'
    below = [
        f'<p class="hint" id="hint-{at}">{safe(hint[:1].upper() + hint[1:])}</p>',
        f'<p class="remark" id="remark-{at}"></p>',
    ]
    if variable.kind == "number" and timed is None:
        # A phone's keypad for decimals has no minus sign.
        is_positive = name in rule.never_negative or (column.low is not None and column.low >= 0)
        return [
            f'<div class="field" id="field-{at}">',
            f'<label class="name" for="value-{at}">{title}</label>',
            f'<div class="entry"><input type="text" id="value-{at}" name="value-{at}" {described} '
            f'inputmode="{"decimal" if is_positive else "text"}" spellcheck="false">'
            f"<span>{safe(column.unit or '')}</span></div>",
            *below,
            "</div>",
        ]
    blank = "blank, which is no" if name in rule.flags else "not known"
    choices = [
        f'<label><input type="radio" name="value-{at}" value="{_exactly(value)}"'
        f"{'' if value else ' checked'}>{safe(label)}</label>"
        for value, label in [*_choices(variable, timed), ("", blank)]
    ]
    return [
        f'<fieldset class="field" id="field-{at}" {described}>',
        f'<legend class="name">{title}</legend>',
        *('<div class="choices">', *choices, "</div>"),
        *below,
        "</fieldset>",
    ]


def _exactly(level: str) -> str:
    """An attribute that the script reads back as the level, however it is shown."""
    return "".join(c if c.isprintable() else f"&#{ord(c)};" for c in escape(level))


def _choices(variable: Variable, timed: EventTime | None) -> list[tuple[str, str]]:
    """Each value as a table holds it, and as it is offered."""
    if timed is None or (variable.kind == "yes-no" and timed.events == (1,)):
        return [(level_name(variable, code),) * 2 for code in codes_of(variable)]
    names = {
        code: number(code) if variable.kind == "number" else level_name(variable, code)
        for code in sorted(statuses(timed))
    }
    roles = dict.fromkeys(timed.events, "event") | dict.fromkeys(timed.competing, "competing event")
    return [(name, f"{name} ({roles.get(code, 'censored')})") for code, name in names.items()]


def outline(rule: Rule, description: Description) -> list[str]:
    """The gates, then the tree, the point table or the formula's table."""
    lines, path = [], ""
    for gate in rule.gate_branches():
        lines += [
            f'<div class="gate" data-path="{path}">',
            _question(wording.question(gate.answers[0], rule, description)),
            f'<div data-path="{path}y">{_reply("yes")}{_end(gate, rule, description)}</div></div>',
            f'<div class="onward" data-path="{path}n">{_reply("no")}</div>',
        ]
        path += "n"
    body = _tree if rule.branches() else _points if rule.unit else _formula
    return lines + body(rule, description, path)


def _question(question: wording.Question, signs: str = "[≤≥]") -> str:
    # A threshold stays on one line with its sign and its unit.
    words = re.sub(
        rf"{signs} (\S+) ?", lambda test: test[0].replace(" ", "&nbsp;"), safe(str(question))
    )
    return f'<span class="box">{words}</span>'


def _reply(word: str) -> str:
    return f'<span class="reply">{word}</span>'


def _end(branch: Branch, rule: Rule, description: Description) -> str:
    words = meaning(branch.value, rule, description)
    small = f" <small>{safe(words)}</small>" if words else ""
    score = f"{wording.place(branch.number)}: <b>{plain(branch.value)}</b>"
    return f'<span class="box end">{score}{small}</span>'


def _tree(rule: Rule, description: Description, start: str) -> list[str]:
    def split(question: wording.Question, replies: str, yes: list[str], no: list[str]) -> list[str]:
        path = start + replies
        return [
            _question(question, "(?:[≤≥≠=]|&[lg]t;)") if rule.conditions else _question(question),
            *(f'<ul><li data-path="{path}y">{_reply(question.at_most)}', *yes),
            *(f'</li><li data-path="{path}n">{_reply(question.above)}', *no),
            "</li></ul>",
        ]

    inside = wording.walk_questions(
        rule, description, lambda b: [_end(b, rule, description)], split
    )
    depth = len(rule.conditions) or rule.trees[0].depth
    look = "chart" if depth <= _DEEPEST_CHART else "outline"
    return [f'<ul class="{look}"><li data-path="{start}">', *inside, "</li></ul>"]


def _points(rule: Rule, description: Description, path: str) -> list[str]:
    """Laid out for the script as a formula is, whose terms are the items' points, each times 1."""
    rows = []
    for item in wording.item_table(rule, description):
        bands = "".join(f"<li>{safe(band)}: <b>{points}</b></li>" for band, points in item.bands)
        rows.append(
            f'<tr class="term"><th scope="row">{safe(item.title)}</th>'
            f'<td><ol class="bands">{bands}</ol></td><td hidden></td><td></td></tr>'
        )
    header = "".join(f'<th scope="col">{w}</th>' for w in ("Item", "Points by band", "Points"))
    # Without an item, the script's one sum is the score itself.
    total = "Total points" if rows else "Score"
    return [
        f'<table id="formula" data-path="{path}"><thead><tr>{header}</tr></thead><tbody>',
        *rows,
        f'</tbody><tfoot><tr><th scope="row" colspan="2">{total}</th><td id="total"></td></tr>',
        "</tfoot></table>",
        f'<p class="equation">{safe(wording.equation(rule, description))}</p>',
    ]


def _formula(rule: Rule, description: Description, path: str) -> list[str]:
    terms = [
        '<tr class="term">'
        f'<th scope="row">{safe(wording.coded(term.variable, rule, description))}</th>'
        f"<td>{plain(term.coefficient)}</td><td></td><td></td></tr>"
        for term in rule.parts
        if isinstance(term, Term)
    ]
    header = "".join(f'<th scope="col">{w}</th>' for w in ("Term", "Coefficient", "Value", "Adds"))
    total = "Sum"
    if rule.limits:
        total += ", which is then held between {} and {}".format(*map(plain, rule.limits))
    return [
        f'<table id="formula" data-path="{path}"><thead><tr>{header}</tr></thead><tbody>',
        f'<tr><th scope="row">Constant</th><td></td><td></td><td>{plain(rule.intercept)}</td></tr>',
        *terms,
        f'</tbody><tfoot><tr><th scope="row" colspan="3">{total}</th><td id="total"></td></tr>',
        "</tfoot></table>",
    ]


# --------------------------------------------------------------------------------------------------
# An endpoint as one web page, on which a reader types a subject's values and sees the path.
# --------------------------------------------------------------------------------------------------

_INVITATION = "Enter a subject's values, and follow them through the rule to the score."

# How many times the largest value in learning a reader might yet mean by "1.200".
_FAR_TIMES, _FAR_VALUES = 10, 2


def web_page(endpoint: Endpoint, templates: Templates) -> str:
    """A file that needs no other, and whose script defines `score(row)`."""
    rule, description, cautions = endpoint.rule, endpoint.description, endpoint.record.cautions
    notes = [wording.missing_values(rule), *landmark_sentences(rule)]
    notes += wording.rounding_sentences(rule, description)
    notes += [wording.boundary_sentence(rule)] if rule.splits() else []
    count = counted(len(cautions), "caution")
    listed = [f'<h2 id="cautions">{count} from learning</h2>', "<ul>", *items(cautions)]
    against = endpoint.verdict if endpoint.verdict and endpoint.verdict.side == "against" else None
    scoring = templates.text("page-scoring.js")
    scoring += templates.text("page-blanks.js") if _blanks(rule) else ""
    form = templates.text("page-form.js")
    # An earlier release's script gets only what it read.
    data = {
        key: value for key, value in _data(endpoint).items() if f"ENDPOINT.{key}" in scoring + form
    }
    return templates.filled(
        "page.html",
        fingerprint=endpoint.fingerprint,
        short=endpoint.fingerprint[:12],
        title=safe(wording.heading(description)),
        lead=safe(" ".join([*scale_sentences(rule, description), _INVITATION])),
        scale=safe(" ".join(scale_sentences(rule, description))),
        invitation=_INVITATION,
        objection=[f'<p id="objection">{safe(against.headline)}.</p>'] if against else [],
        verdict=safe(wording.verdict_text(endpoint.record)),
        side=endpoint.verdict.side if endpoint.verdict else "undecided",
        caution_link=[f'<a class="badge" href="#cautions">{count}</a>'] if cautions else [],
        cautions=[*listed, "</ul>"] if cautions else [],
        fields=fields(rule, description),
        rule=outline(rule, description),
        notes=items([*notes, wording.learned_from(description, endpoint.record)]),
        style=templates.text("page.css") + (templates.text("page-points.css") if rule.unit else ""),
        # With no "<" in it, no name can end the script or begin a comment.
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),
        scoring=scoring,
        form=form,
    )


def _data(endpoint: Endpoint) -> dict[str, Any]:
    """All that the script knows. No user's name is a key, since "__proto__" is not safe."""
    rule, description, program = endpoint.rule, endpoint.description, program_of(endpoint.rule)
    steps = [*program.derived.values(), program.score]
    table = example_cases(endpoint).iloc[:, 1:]
    expected = table.iloc[:, -1].reset_index(drop=True)
    return {
        "inputs": [_input(variable, rule, description) for variable in rule.inputs],
        "guides": [_guide(variable, rule, description) for variable in rule.inputs],
        "missing": sorted(MISSING_WORDS),
        "derived": [[name, _as_json(step)] for name, step in program.derived.items()],
        "score": asdict(program.score),
        "sum": next((asdict(step) for step in steps if isinstance(step, Sum)), None),
        "ends": _ends(rule, description),
        "half": HALF,
        "tooShort": TOO_SHORT,
        "scale": {
            "measure": description.survival and description.survival.measure,
            # What follows the number: "alive at 5 years", or "days".
            "words": meaning(1, rule, description).partition(" ")[2],
        },
        "cases": table.astype(object).where(table.notna(), None).to_numpy().tolist(),
        "examples": expected.dropna().drop_duplicates().index.tolist(),
    }


def _as_json(step: Step) -> dict[str, Any]:
    return {"condition": step.condition.model_dump()} if isinstance(step, Truth) else asdict(step)


def _input(variable: Variable, rule: Rule, description: Description) -> dict[str, Any]:
    column, signed = description.column(variable.name), variable.name not in rule.never_negative
    is_ranged = variable.kind == "number" and signed and None not in (column.low, column.high)
    return {
        "name": variable.name,
        "title": wording.distinct_title(variable.name, rule, description),
        "codes": None if variable.kind == "number" else list(level_codes(variable).items()),
        "signed": signed,
        "range": [column.low, column.high] if is_ranged else None,
    } | ({"blank": _blanks(rule)[variable.name]} if variable.name in _blanks(rule) else {})


def _guide(variable: Variable, rule: Rule, description: Description) -> dict[str, Any]:
    """For the form: `advice`, the `usual` range, and the `largest` value that could be meant."""
    name, column = variable.name, description.column(variable.name)
    guide: dict[str, Any] = {"advice": "", "usual": None, "largest": 0}
    if name in rule.landmarks:
        # Only the outcome's times have a learned range, and all times share their unit.
        scale = description.survival
        longest = description.column(description.outcome.name).high if scale else None
        top = max(longest or 0, column.high or 0, scale.horizon if scale else 0)
        guide["largest"] = _FAR_TIMES * max(top, rule.landmarks[name])
        if longest:
            guide["usual"] = [0, top]
            guide["advice"] = f"Learned on 0 to {plain(top)}."
        if timed := next((each for each in rule.event_times if each.time == name), None):
            guide["advice"] = f"{_without_event(timed, rule, description)} {guide['advice']}"
    elif variable.kind == "number" and name not in rule.never_negative:
        if column.low is not None and column.high is not None:
            guide["usual"] = [column.low, column.high]
            guide["largest"] = _FAR_VALUES * max(abs(column.low), abs(column.high))
        if variable.decimals is not None:
            guide["advice"] = f"The rule rounds it to {wording.decimals_text(variable.decimals)}."
    return guide


def _without_event(timed: EventTime, rule: Rule, description: Description) -> str:
    """What to enter for a subject who is alive."""
    is_outcome = timed.time == description.outcome.name
    alive = is_outcome and wording.without_event(rule, description) == "alive"
    advice = f"For a subject who {'is alive' if alive else 'has had no event'}, enter the time of "
    censored = [code for code in statuses(timed) if code not in (*timed.events, *timed.competing)]
    if len(censored) != 1:
        return f"{advice}the last follow-up."
    event = timed.event
    code = number(censored[0]) if event.kind == "number" else level_name(event, censored[0])
    label = text.harmless(dict(_choices(event, timed))[code])
    return f'{advice}the last follow-up, and choose "{label}" below.'


def _blanks(rule: Rule) -> dict[str, float]:
    """The columns in which a blank is not missing, with the value that it stands for."""
    never = {variable.name: variable.cut_at for variable in rule.variables if variable.cut_at}
    return never | dict.fromkeys(rule.flags, 0)


def _ends(rule: Rule, description: Description) -> dict[str, dict[str, str]]:
    """What to say of each way in which the steps can end, by the note that it bears."""
    ends = {
        wording.place(row.number).lower(): {
            "score": row.score,
            "meaning": meaning(row.value, rule, description),
            "reason": f"{wording.place(row.number)}: {' and '.join(row.conditions) or 'everyone'}.",
        }
        for row in wording.rule_table(rule, description)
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
