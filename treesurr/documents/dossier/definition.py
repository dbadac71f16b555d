"""The endpoint's definition: enough to score a subject by hand, and words for the protocol."""

import math
from collections.abc import Sequence

import numpy as np

from treesurr.documents.diagram import figures
from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.exports.cases import branch_met, moved, subject_with, subjects_for
from treesurr.endpoint import wording
from treesurr.endpoint.arithmetic import evaluate
from treesurr.endpoint.conditions import reaching
from treesurr.endpoint.endpoint import Endpoint, rule_blocks
from treesurr.endpoint.record import Column, Description, RowCount
from treesurr.endpoint.response import direction_sentence, response_sentences
from treesurr.endpoint.rule import Answer, Rule, Term, Variable
from treesurr.endpoint.wording import landmark_sentences, scale_sentences, with_meaning
from treesurr.errors import counted, listing
from treesurr.evaluation.diagnostics import gaps_in
from treesurr.report.blocks import Block, Heading, Items, Panel, Paragraph, Table, trimmed
from treesurr.report.numbers import plain
from treesurr.study.study import Study
from treesurr.tables.words import normalized

# --------------------------------------------------------------------------------------------------
# A worked example. Its values come from the rule and its rounded ranges, not from a subject.
# --------------------------------------------------------------------------------------------------


def worked_example(endpoint: Endpoint) -> list[Block]:
    """One made-up subject, who passes any gates, scored step by step by the rule itself."""
    rule = endpoint.rule
    if rule.conditions:
        return _through_lines(rule, endpoint.description)
    if rule.branches():
        return _through_tree(rule, endpoint.description)
    through = _through_items if rule.unit and rule.parts else _through_formula
    return through(rule, endpoint.description)


def _gate_questions(rule: Rule, description: Description) -> list[str]:
    return [
        str(wording.question(gate.answers[0], rule, description)) for gate in rule.gate_branches()
    ]


def _through_tree(rule: Rule, description: Description) -> list[Block]:
    # The longest path, and of those one with both answers, shows the most.
    branch = max(
        (b for b in rule.branches() if subject_with(rule, b.answers, description, {}) is not None),
        key=lambda b: (len(b.answers), len({a.yes for a in b.answers})),
    )
    variables = {variable.name: variable for variable in rule.variables}
    wanted = {
        name: _meeting([a for a in branch.answers if a.variable == name], variables[name])
        for name in sorted({answer.variable for answer in branch.answers})
    }
    values = _as_far_as_possible(wanted, rule, branch.answers, description)
    steps = [(question, "no", "no") for question in _gate_questions(rule, description)]
    for answer in branch.answers:
        question, name = wording.question(answer, rule, description), answer.variable
        shown = _shown(values[name], variables[name], description.column(name))
        steps.append((str(question), shown, question.at_most if answer.yes else question.above))
    return _steps_to(branch.number, steps, values, rule, description)


def _through_lines(rule: Rule, description: Description) -> list[Block]:
    # A subject who fails one condition and meets the next shows the most.
    asked, variables = rule.conditions, {variable.name: variable for variable in rule.variables}
    lines = sorted(range(rule.size), key=lambda at: at != min(1, len(asked) - 1))
    line, values = next(
        (at, values)
        for at in lines
        for values in subjects_for(rule, description, reaching(asked, at))
    )
    steps = [(question, "no", "no") for question in _gate_questions(rule, description)]
    for at, condition in enumerate(asked[: line + 1]):
        names = dict.fromkeys(clause.variable for clause in condition.clauses)
        shown = "; ".join(_shown(values[n], variables[n], description.column(n)) for n in names)
        question = wording.stated_question(condition, rule, description)
        steps.append((str(question), shown, "yes" if at == line else "no"))
    return _steps_to(line + 1, steps, values, rule, description)


def _steps_to(
    leaf: int,
    steps: list[tuple[str, str, str]],
    values: dict[str, float],
    rule: Rule,
    description: Description,
) -> list[Block]:
    rows = tuple((str(number), *step) for number, step in enumerate(steps, 1))
    header = ("Step", "Question", "Subject's value", "Answer")
    score = with_meaning(_score(rule, values), rule, description)
    return [
        Table("Scoring a hypothetical subject.", header, rows, (0.7, 5, 2, 1), "llll"),
        Paragraph(f"The subject reaches leaf {leaf} and scores {score}."),
    ]


def _as_far_as_possible(
    wanted: dict[str, float], rule: Rule, answers: Sequence[Answer], description: Description
) -> dict[str, float]:
    """A subject with the wanted values, but for any that a gate or a landmark rules out."""
    fixed: dict[str, float] = {}
    for name, value in wanted.items():
        if subject_with(rule, answers, description, fixed | {name: value}) is not None:
            fixed[name] = value
    return subject_with(rule, answers, description, fixed) or {}


def _score(rule: Rule, values: dict[str, float]) -> float:
    return float(evaluate(rule, {name: np.array([value]) for name, value in values.items()}, 1)[0])


def _meeting(answers: list[Answer], variable: Variable) -> float:
    """A value that gives these answers: on a threshold if it can be, to show the boundary."""
    limits = [answer.threshold for answer in answers if answer.yes]
    if limits:
        return min(limits) if variable.kind == "number" else math.floor(min(limits))
    above = max(answer.threshold for answer in answers)
    return moved(above, 1, 0) if variable.kind == "number" else math.floor(above) + 1


def _through_items(rule: Rule, description: Description) -> list[Block]:
    variables, wanted = {variable.name: variable for variable in rule.variables}, {}
    for at, tree in enumerate(rule.trees):
        # Each item in another band, so that the example adds up different points.
        bands = [b for b in tree.branches() if subject_with(rule, b.answers, description, {})]
        name = tree.reads[0]
        wanted[name] = _meeting(list(bands[(at + 1) % len(bands)].answers), variables[name])
    values = _as_far_as_possible(wanted, rule, (), description)
    rows, total = [], 0
    for tree, item in zip(rule.trees, wording.item_table(rule, description), strict=True):
        band, points = item.bands[branch_met(tree.branches(), values).number - 1]
        column = wording.seen_as(item.variable, rule, description)
        shown = _shown(values[item.variable], variables[item.variable], column)
        rows.append((column.title, shown, band, str(points)))
        total += points
    rows.append(("Total points", "", "", str(total)))
    header, widths = ("Item", "Subject's value", "Band", "Points"), (3.5, 2, 2.2, 0.9)
    note = " ".join(f"{question} No." for question in _gate_questions(rule, description))
    score = float(wording.total_scores(rule)[total])
    free = wording.total_scores(rule.model_copy(update={"limits": None}))[total]
    worked = f"{plain(rule.intercept)} + {plain(rule.unit or 0)} × {total}"
    result = with_meaning(score, rule, description)
    return [
        Table(
            "Scoring a hypothetical subject.",
            header,
            tuple(rows),
            widths,
            "lllr",
            note,
            len(wanted),
        ),
        Paragraph(
            f"The subject scores {worked} = {result}."
            if float(free) == score
            else f"{worked} = {free}, which is beyond a limit. So the subject scores {result}."
        ),
    ]


def _through_formula(rule: Rule, description: Description) -> list[Block]:
    variables = {variable.name: variable for variable in rule.variables}
    wanted = {name: _middling(v, description.column(name)) for name, v in variables.items()}
    values = _as_far_as_possible(wanted, rule, (), description)
    rows = [("Constant", "", "", plain(rule.intercept))]
    for term in (part for part in rule.parts if isinstance(part, Term)):
        variable, value = variables[term.variable], values[term.variable]
        column = wording.seen_as(term.variable, rule, description)
        code = "" if variable.kind == "number" else f" = {plain(value)}"
        shown = _shown(value, variable, column) + code
        product = _tidy(term.coefficient * value)
        rows.append((column.title, shown, plain(term.coefficient), product))
    score, total = _score(rule, values), _score(rule.model_copy(update={"limits": None}), values)
    if score != total:
        rows.append(("Sum, which is beyond a limit", "", "", _tidy(total)))
    rows.append(("Score", "", "", _tidy(score)))
    header = ("Term", "Subject's value", "Coefficient", "Contribution")
    caption, last = "Scoring a hypothetical subject.", len(rows) - 1
    notes = [f"{question} No." for question in _gate_questions(rule, description)]
    widths, note = (3.5, 2, 1.4, 1.6), " ".join(notes)
    return [Table(caption, header, tuple(rows), widths, "lrrr", note=note, strong=last)]


def _middling(variable: Variable, column: Column) -> float:
    if variable.kind != "number":
        return float(len(variable.levels) // 2 if variable.levels else 1)
    if column.low is None or column.high is None:
        return 1.0
    return float(_tidy((column.low + column.high) / 2)) or column.high / 2


def _tidy(value: float) -> str:
    """Without the last digits, which are only binary arithmetic's."""
    return plain(value, 12)


def _shown(value: float, variable: Variable, column: Column) -> str:
    if variable.kind == "number":
        return f"{plain(value)} {column.unit or ''}".rstrip()
    return (variable.levels or ("no", "yes"))[int(value)]


# --------------------------------------------------------------------------------------------------
# Missing measurements: their pattern in the past study, and how they were handled.
# --------------------------------------------------------------------------------------------------


def gaps(evidence: Evidence) -> list[Block]:
    """The subsection on the gaps in the surrogates, if there are any."""
    study = evidence.study
    found = gaps_in(study)
    if not found.by_surrogate:
        return []
    whole = found.passing
    among = "the subjects to whom no gate applies" if study.gates else "the subjects"
    note = f"Percentages are of {among}, overall and in each arm."
    others = whole.rows - sum(count.rows for count in found.patterns.values())
    rest = f" Another {counted(others, 'subject')} had rarer patterns." if others else ""
    singly = {study.column(name).title: count for name, count in found.by_surrogate.items()}
    together = [(_lacking(names, study), count) for names, count in found.patterns.items()]
    if len(singly) < len(found.by_surrogate):
        singly = found.by_surrogate  # Two visits share a label.
    return [
        Heading("Missing measurements"),
        Paragraph(_handling(study)),
        _table("Missing values, by surrogate.", [*singly.items()], whole, note),
        _table("Patterns of missing values, by frequency.", together, whole, note + rest),
    ]


def _lacking(names: tuple[str, ...], study: Study) -> str:
    if len(names) == len(study.surrogates):
        return "Every surrogate"
    return listing(names, 8) if names else "Nothing"


def _handling(study: Study) -> str:
    weights = (
        "The exclusions are handled by inverse-probability weighting within each arm, given the "
        "baseline covariates."
    )
    if study.incomplete == "impute":
        return (
            "A subject with some of the surrogates was kept, and the missing ones were imputed "
            "once by chained equations. For a held-out subject, the imputation did not use the "
            f"outcome. A subject with no surrogate was excluded. {weights} All this assumes that "
            "values are missing at random, which the data cannot show."
        )
    assumed = (
        weights
        if study.gates
        else "This assumes that they do not differ systematically from the others."
    )
    return f"Subjects with any missing surrogate were excluded. {assumed}"


def _table(caption: str, counts: list[tuple[str, RowCount]], whole: RowCount, note: str) -> Table:
    rows = tuple(
        (
            name,
            _share(count.rows, whole.rows),
            _share(count.treated, whole.treated),
            _share(count.control, whole.control),
        )
        for name, count in counts
    )
    header = ("Missing", "Subjects", "Treated", "Control")
    return Table(caption, header, rows, (3.5, 1.5, 1.5, 1.5), "lrrr", note=note)


def _share(count: int | None, whole: int | None) -> str:
    return f"{count or 0:,} ({(count or 0) / whole:.1%})" if whole else "n/a"


# --------------------------------------------------------------------------------------------------
# The endpoint's definition: enough to score a subject by hand, and words for the protocol.
# --------------------------------------------------------------------------------------------------

_BOUNDARY = "A value exactly equal to a threshold counts as at most (≤) that threshold."
_BY_POINTS = (
    "Each item gives whole points for one measurement, and their total gives the score. The file "
    "scoring-sheet.pdf is a form for doing this by hand, with the score for every total."
)
_GATES = (
    "A gate is an intercurrent event handled by the composite strategy of ICH E9(R1): it is "
    "checked first, and a subject who has the event gets a fixed score."
)
_IMPUTED = "These counts include subjects whose missing surrogates were imputed."
_NO_UNIT = "none given"
_EXACT = "The numbers shown are exactly those used."
_NO_ROUNDING = "Do not round a measurement before scoring."


def definition(evidence: Evidence) -> list[Block]:
    """The first section: the rule in words, and its figure or else its formula."""
    endpoint = evidence.endpoint
    rule, description = endpoint.rule, endpoint.description
    heading = Heading("The endpoint", 1)
    if not endpoint.variables:
        (score,) = evaluate(rule, {}, 1)
        return [heading, Panel((f"Score = {plain(score)}",)), Paragraph("Every subject gets it.")]
    # Stated scores may be on any scale, such as 1 for a responder.
    relation = "in place" if endpoint.record.method == "stated" else "on the scale"
    scale = (
        f"It gives each subject a score {relation} of the target outcome, "
        f"{wording.titled(description.outcome)}, from early measurements alone."
    )
    sentences = (
        f"The endpoint is a {wording.shape(rule)}.",
        *(scale_sentences(rule, description) or [scale]),
        direction_sentence(endpoint),
        *response_sentences(endpoint),
        _source(evidence),
    )
    how = [_GATES if rule.gates else "", _BY_POINTS if rule.unit and rule.parts else ""]
    shown = figures(endpoint) or rule_blocks(rule, description)
    return [heading, Paragraph(sentences), *shown, *([Paragraph(tuple(how))] if any(how) else [])]


def _source(evidence: Evidence) -> str:
    source = wording.learned_from(evidence.endpoint.description, evidence.endpoint.record)
    source = source.replace("Learned from", "The rule was learned from", 1)
    return f"{source} {_IMPUTED}" if evidence.study.cohort.imputed.any() else source


def definition_for_the_protocol(endpoint: Endpoint) -> list[Block]:
    """The words, and the table that they refer to, unless the first section has it."""
    rule, description = endpoint.rule, endpoint.description
    return [
        Heading("Definition of the endpoint"),
        Panel((_protocol_text(endpoint), *response_sentences(endpoint)[:-1])),
        *(rule_blocks(rule, description) if rule.family == "tree" or rule.trees else []),
    ]


def scoring(evidence: Evidence) -> list[Block]:
    """The appendix for whoever scores a subject by hand."""
    endpoint = evidence.endpoint
    if not endpoint.variables:
        return []
    return [
        Heading("Scoring a subject", 1),
        _measurements(endpoint),
        Items(_conventions(endpoint)),
        *_directions(endpoint),
        *worked_example(endpoint),
    ]


def _directions(endpoint: Endpoint) -> list[Block]:
    """The directions that the sponsor required, for the measurements that the rule reads."""
    stated = endpoint.record.settings.get("monotone")
    if not isinstance(stated, dict):
        return []
    signs, promises = {normalized(name): sign for name, sign in stated.items()}, []
    for sign, verb in ((1, "falls"), (-1, "rises")):
        names = [name for name in endpoint.variables if signs.get(normalized(name)) == sign]
        if titles := "; ".join(endpoint.description.column(name).title for name in names):
            promises.append(f"The score never {verb} with a higher value of: {titles}.")
    why = "This constraint was imposed, and it holds for any values of the other measurements"
    why += " if no gate applies." if endpoint.rule.gates else "."
    return [Paragraph(" ".join([*promises, why]))] if promises else []


def _measurements(endpoint: Endpoint) -> Table:
    rule, description = endpoint.rule, endpoint.description
    pairs = [(v, description.column(v.name)) for v in rule.inputs]
    has_range = any(description.column(v.name).low is not None for v in rule.variables)
    table = Table(
        "The measurements from which the endpoint is computed.",
        ("Measurement", "Column", "Unit", "Values"),
        tuple(
            (c.title, v.name, c.unit or _NO_UNIT, wording.contents(v, rule, description))
            for v, c in pairs
        ),
        (3, 1.5, 1.2, 2.5),
        "llll",
        note=(
            "Ranges are rounded outwards, so that no subject's value is disclosed."
            if has_range
            else ""
        ),
    )
    return trimmed(table, _NO_UNIT)


def _conventions(endpoint: Endpoint) -> tuple[str, ...]:
    rounding = wording.rounding_sentences(endpoint.rule, endpoint.description)
    return (
        *([_BOUNDARY] if endpoint.rule.splits() else []),
        *([wording.IN_ORDER] if endpoint.rule.conditions else []),
        " ".join([_EXACT, *(rounding or [_NO_ROUNDING])]),
        f"{wording.missing_values(endpoint.rule)} The endpoint imputes nothing.",
        *landmark_sentences(endpoint.rule),
        "A value outside the range of the learning data is scored by the same rule, but that is "
        "an extrapolation. Check the unit of such a value.",
    )


def _protocol_text(endpoint: Endpoint) -> str:
    rule, description = endpoint.rule, endpoint.description
    made = "fixed in advance" if endpoint.record.method == "stated" else "learned from earlier data"
    sentences = [
        "The surrogate endpoint is a score that substitutes for the target outcome, "
        f"{wording.titled(description.outcome)}.",
        *scale_sentences(rule, description),
        *(
            f"{'Otherwise, if' if row.number < -1 else 'If'} {row.conditions[0]}, the score is "
            f"{with_meaning(row.value, rule, description)}."
            for row in wording.rule_table(rule, description)[: len(rule.gates)]
        ),
        _past_the_gates(rule, description),
        direction_sentence(endpoint),
        *wording.rounding_sentences(rule, endpoint.description),
        wording.missing_values(rule),
        *landmark_sentences(rule),
        f"The rule was {made} and will not be changed in this trial. Its "
        f"SHA-256 fingerprint is {endpoint.fingerprint}.",
    ]
    return " ".join(filter(None, sentences))


def _past_the_gates(rule: Rule, description: Description) -> str:
    it = "Otherwise it" if rule.gates else "It"
    if not rule.branches():
        computed = f"{it} is computed as follows: {wording.equation(rule, description)}."
        items = wording.item_sentences(rule, description)
        return " ".join([computed, *items, *([_BOUNDARY] if items else [])])
    if not rule.variables:
        return f"{it} is {with_meaning(rule.branches()[0].value, rule, description)}."
    labels = "; ".join(
        wording.titled(wording.seen_as(v.name, rule, description)) for v in rule.variables
    )
    return (
        f"{it} is computed from these measurements: {labels}. The accompanying rule table assigns "
        f"each {'such ' if rule.gates else ''}subject to one of {rule.size} groups, and the score "
        f"is that group's value. {wording.IN_ORDER if rule.conditions else _BOUNDARY}"
    )
