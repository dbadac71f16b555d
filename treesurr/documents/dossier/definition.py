"""The endpoint's definition: enough to score a subject by hand, and words for the protocol."""

from treesurr.documents.diagram_pages import Part, paged_diagram, paged_items
from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.example import worked_example
from treesurr.documents.dossier.gaps import strategy
from treesurr.documents.dossier.model import (
    LANDSCAPE_ROOM,
    PORTRAIT_ROOM,
    Block,
    Cell,
    Figure,
    Heading,
    Items,
    Link,
    Panel,
    Paragraph,
    Table,
    ToComplete,
    trimmed,
)
from treesurr.documents.dossier.summary import objection
from treesurr.documents.dot import POINTS_GUIDE
from treesurr.endpoint import column_text, record_text, rule_text, text
from treesurr.endpoint.arithmetic import evaluate
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Description
from treesurr.endpoint.rule import Rule
from treesurr.endpoint.survival_text import (
    landmark_sentences,
    meaning,
    scale_sentences,
    with_meaning,
)
from treesurr.figures import plain
from treesurr.tables.words import normalized

_BOUNDARY = "A value exactly equal to a threshold counts as at most (≤) that threshold."
_BY_POINTS = (
    "Each item gives whole points for one measurement, and their total gives the score. The file "
    "scoring-sheet.pdf is a form for doing this by hand, with the score for every total."
)
_OBSERVED = (
    " The observed value is the estimate at the horizon from the survival curve of the leaf's "
    "subjects, with both arms pooled."
)
_BY_SCORE = " The section “Time to the event” compares the scores with the observed survival."
_GATES = (
    " A gate is an intercurrent event handled by the composite strategy of ICH E9(R1): it is "
    "checked first, and a subject who has the event gets a fixed score."
)
_IMPUTED = "The counts of learning subjects include those whose missing surrogates were imputed."
_ANALYSIS = (
    "the direction of benefit, the test and its level, any covariates, and the number and the "
    "predictors of any imputations."
)
_NO_UNIT = "none given"
_ROUNDING = "The numbers shown are exactly those used. Do not round a measurement before scoring."
_NOTHING_TO_DEFINE = "Every subject gets this score, so there is no text for a protocol."


def definition(evidence: Evidence) -> list[Block]:
    """The section that defines the endpoint."""
    endpoint = evidence.endpoint
    blocks: list[Block] = [Heading("Definition of the endpoint", 1), *objection(evidence)]
    if not endpoint.variables:
        (score,) = evaluate(endpoint.rule, {}, 1)
        return [*blocks, Panel((f"Score = {plain(score)}",)), Paragraph(_NOTHING_TO_DEFINE)]
    return [
        *blocks,
        *_rule(endpoint, evidence.observed),
        *[Paragraph(_IMPUTED)] * bool(evidence.study.cohort.imputed.any()),
        *_directions(endpoint),
        Heading("Measurements and units"),
        _measurements(endpoint),
        Heading("Boundaries and missing values"),
        Items(_conventions(endpoint)),
        Heading("A worked example"),
        *worked_example(endpoint),
        Heading("Text for the protocol"),
        *objection(evidence),
        Panel((_protocol_text(endpoint), *strategy(evidence))),
        ToComplete(_ANALYSIS),
    ]


def _rule(endpoint: Endpoint, observed: dict[str, float]) -> list[Block]:
    rule, description = endpoint.rule, endpoint.description
    opening = (
        f"The endpoint is a {rule_text.shape(rule)}. It gives each subject a score on the scale "
        f"of the outcome, {text.titled(description.outcome)}, from early measurements alone."
    )
    if scale := scale_sentences(rule, description):
        opening = " ".join([f"The endpoint is a {rule_text.shape(rule)}.", *scale])
    if rule.gates:
        opening += _GATES
    if not rule.branches():
        opening += _BY_SCORE * bool(scale)
        if rule.unit and rule.parts:
            return [Paragraph(f"{opening} {_BY_POINTS}"), *_items(rule, description)]
        return [Paragraph(opening), Panel(tuple(rule_text.formula(rule, description)))]
    parts = paged_diagram(rule, description, PORTRAIT_ROOM, LANDSCAPE_ROOM)
    return [
        Paragraph(f"{opening} The diagram and the rule table are equivalent."),
        *(_figure(part, len(parts)) for part in parts),
        _rule_table(rule, description, observed),
    ]


def _items(rule: Rule, description: Description) -> list[Block]:
    """The point table, the score from its total, and the same as small trees."""
    items = rule_text.item_table(rule, description)
    rows = tuple(
        ("" if at else item.title, band, str(points))
        for item in items
        for at, (band, points) in enumerate(item.bands)
    )
    table = Table(
        "The point table. A subject is in exactly one band of each item.",
        ("Item", "Band", "Points"),
        rows,
        (5, 3.5, 1),
        "llr",
        note=record_text.learned_from(description),
    )
    gates = rule_text.formula(rule, description)[: len(rule.gates)]
    equation = "Otherwise: " * bool(gates) + rule_text.equation(rule, description)
    blocks: list[Block] = [table, Panel((*gates, equation))]
    parts = paged_items(rule, description, PORTRAIT_ROOM)
    for part in parts:
        name = "The point table as a diagram"
        name += f", part {part.number} of {len(parts)}" if parts[1:] else ""
        guide = f" {POINTS_GUIDE}" if part.number == 1 else ""
        alt = f"{name}. The table above gives the same bands and points as text."
        blocks.append(Figure(f"{name}.{guide}", part.svg, alt))
    return blocks


def _figure(part: Part, n_parts: int) -> Figure:
    name = "The tree" if n_parts == 1 else f"The tree, part {part.number} of {n_parts}"
    guide = (
        " Follow the answers to a leaf, which gives the score. Darker leaves have higher scores."
    )
    links = [Link(f"From part {part.parent}", f"part{part.parent}")] if part.parent else []
    links += [Link(f"To part {child}", f"part{child}") for child in part.children]
    return Figure(
        caption=f"{name}.{guide if part.number == 1 else ''}",
        svg=part.svg,
        alt=f"{name}, as a diagram. The rule table gives the same conditions and scores as text.",
        landscape=part.landscape,
        anchor=f"part{part.number}",
        links=tuple(links),
    )


def _rule_table(rule: Rule, description: Description, observed: dict[str, float]) -> Table:
    leaves = rule_text.rule_table(rule, description)
    counts = ("Subjects", "Treated", "Control") if leaves[0].shares else ()
    rows: tuple[tuple[Cell, ...], ...] = tuple(
        (
            rule_text.place(leaf.number) if rule.gates else str(leaf.number),
            (leaf.conditions[0], *(f"and {other}" for other in leaf.conditions[1:])),
            _score_cell(leaf, meaning(leaf.value, rule, description), observed),
            *([f"{leaf.subjects:,}", *(share for _, share in leaf.shares)] if counts else []),
        )
        for leaf in leaves
    )
    who = "to whom no gate applies " if rule.gates else ""
    return Table(
        f"The rule table. A subject {who}meets the conditions of exactly one leaf.",
        ("Ends at" if rule.gates else "Leaf", "Conditions", "Score", *counts),
        rows,
        (
            1.1 if rule.gates else 0.75,
            5,
            2.2 if description.survival else 1.2,
            *[1.15] * len(counts),
        ),
        "llr" + "r" * len(counts),
        note=f"{record_text.learned_from(description)} Percentages are of the subjects in that arm."
        + _OBSERVED * bool(observed),
    )


def _score_cell(leaf: rule_text.LeafRow, words: str, observed: dict[str, float]) -> Cell:
    figure = observed.get(rule_text.place(leaf.number))
    lines = [*filter(None, [words]), *([] if figure is None else [f"observed {plain(figure, 3)}"])]
    return (leaf.score, *lines) if lines else leaf.score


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
            (c.title, v.name, c.unit or _NO_UNIT, column_text.contents(v, rule, description))
            for v, c in pairs
        ),
        (3, 1.5, 1.2, 2.5),
        "llll",
        note="Ranges are rounded outwards, so that no subject's value is disclosed." * has_range,
    )
    return trimmed(table, _NO_UNIT)


def _conventions(endpoint: Endpoint) -> tuple[str, ...]:
    return (
        *([_BOUNDARY] if endpoint.rule.splits() else []),
        _ROUNDING,
        f"{rule_text.missing_values(endpoint.rule)} The endpoint imputes nothing.",
        *landmark_sentences(endpoint.rule),
        "A value outside the range of the learning data is scored by the same rule, but that is "
        "an extrapolation. Check the unit of such a value.",
    )


def _protocol_text(endpoint: Endpoint) -> str:
    rule, description = endpoint.rule, endpoint.description
    sentences = [
        "The surrogate endpoint is a score that substitutes for the target outcome, "
        f"{text.titled(description.outcome)}.",
        *scale_sentences(rule, description),
        *(
            f"{'Otherwise, if' if row.number < -1 else 'If'} {row.conditions[0]}, the score is "
            f"{with_meaning(row.value, rule, description)}."
            for row in rule_text.rule_table(rule, description)[: len(rule.gates)]
        ),
        _past_the_gates(rule, description),
        rule_text.missing_values(rule),
        *landmark_sentences(rule),
        "The rule was learned from earlier data and will not be changed in this trial. Its "
        f"SHA-256 fingerprint is {endpoint.fingerprint}.",
    ]
    return " ".join(sentences)


def _past_the_gates(rule: Rule, description: Description) -> str:
    it = "Otherwise it" if rule.gates else "It"
    if not rule.branches():
        computed = f"{it} is computed as follows: {rule_text.equation(rule, description)}."
        items = rule_text.item_sentences(rule, description)
        return " ".join([computed, *items, *([_BOUNDARY] if items else [])])
    if not rule.variables:
        return f"{it} is {with_meaning(rule.branches()[0].value, rule, description)}."
    labels = "; ".join(
        text.titled(column_text.seen_as(v.name, rule, description)) for v in rule.variables
    )
    return (
        f"{it} is computed from these measurements: {labels}. The accompanying rule table assigns "
        f"each {'such ' if rule.gates else ''}subject to one of {rule.size} groups, and the score "
        f"is that group's value. {_BOUNDARY}"
    )
