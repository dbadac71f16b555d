"""A whole endpoint as plain text, for `print` and `treesurr show`."""

from treesurr.endpoint import column_text, record_text, rule_text, text
from treesurr.endpoint.fingerprint import fingerprint_of
from treesurr.endpoint.record import Description, Record
from treesurr.endpoint.rule import Rule
from treesurr.endpoint.survival_text import landmark_sentences, meaning, scale_sentences
from treesurr.endpoint.text import harmless, paragraphs


def describe(rule: Rule, description: Description, record: Record) -> str:
    """The verdict, the rule, the solver's claim, the cautions and the fingerprint."""
    method = harmless(f"Method: {record.method} ({rule_text.shape(rule)})")
    notes = [
        rule_text.missing_values(rule),
        *landmark_sentences(rule),
        record_text.learned_from(description),
    ]
    sections = [
        [
            record_text.heading(description),
            method,
            *map(paragraphs, scale_sentences(rule, description, text.moment)),
        ],
        [paragraphs(record_text.verdict_text(record))],
        _table_lines(rule, description),
        item_lines(rule, description),
        _sum_lines(rule, description),
        [paragraphs(*notes)],
        _column_lines(rule, description),
        [paragraphs(f"Solver ({record.solver.solver}): {record.solver.claim}")],
        [paragraphs(line) for line in record_text.nuisance_lines(record)],
        [paragraphs(f"Caution: {message}") for message in record.cautions],
        [f"Fingerprint: {fingerprint_of(rule)}"],
    ]
    return "\n\n".join("\n".join(section) for section in sections if section)


def _table_lines(rule: Rule, description: Description) -> list[str]:
    """The rule table in columns. Conditions come last, one a line, since they can be long."""
    rows = rule_text.rule_table(rule, description)
    if not rows:
        return []
    counts = ["Subjects", *(f"Share of {arm}" for arm, _ in rows[0].shares)]
    meanings = [meaning(row.value, rule, description) for row in rows]
    header = ["" if rule.gates else "Leaf", "Score", *(["That is"] if any(meanings) else [])]
    grid = [([*header, *(counts if rows[0].shares else [])], "Conditions")]
    for row, words in zip(rows, meanings, strict=True):
        name = rule_text.place(row.number) if rule.gates else str(row.number)
        cells = [name, row.score, words][: len(header)]
        if row.shares:
            cells += [f"{row.subjects:,}", *(share for _, share in row.shares)]
        first, *others = row.conditions or ("every subject",)
        grid += [(cells, first), *(([""] * len(cells), f"and {other}") for other in others)]
    widths = [max(map(len, column)) for column in zip(*(cells for cells, _ in grid), strict=True)]
    return ["  ".join([*map(str.rjust, cells, widths), last]) for cells, last in grid]


def item_lines(rule: Rule, description: Description) -> list[str]:
    """Each item of a point table, and under it the points of each band."""
    lines = []
    for item in rule_text.item_table(rule, description):
        lines += [f"{'':8}{item.title}", *(f"{points:>6}    {band}" for band, points in item.bands)]
    return ["Points  Item", *lines] if lines else []


def _sum_lines(rule: Rule, description: Description) -> list[str]:
    lines = rule_text.sum_lines(rule, description)
    opening = ["Otherwise:"] if lines and rule.gates else []
    return [*opening, *lines[:1], *(f"      {line}" for line in lines[1:])]


def _column_lines(rule: Rule, description: Description) -> list[str]:
    """Which column of a table holds each measurement that the rule names by its label."""
    lines = []
    for variable in rule.inputs:
        column = description.column(variable.name)
        facts = [text.titled(column)] if column.label or column.unit else []
        facts.append(column_text.contents(variable, rule, description))
        lines.append(harmless(f"  {variable.name}: {'; '.join(facts)}"))
    return ["Columns read:", *lines] if lines else []
