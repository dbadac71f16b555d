"""Which form to prefer, and the appendix on every method that was compared."""

from treesurr.documents.dossier.evidence import (
    EFFECTS_PLOT,
    FORMS_PLOT,
    RISK_PLOT,
    SIZES_PLOT,
    Evidence,
)
from treesurr.documents.dossier.learning import FAMILIES, families_behind, family_of
from treesurr.documents.dossier.model import Block, Figure, Heading, Items, Paragraph, Table
from treesurr.errors import listing

_HELD_OUT = (
    "Each method is evaluated on held-out subjects, who were not used to learn the rule that "
    "scores them; the locked rule is then learned from all subjects. The confidence intervals "
    "treat the learned rules as fixed. The appendix reports every method."
)
_LIMITS = (
    "The confidence intervals are not adjusted for multiplicity, and the estimates of a method "
    "that is chosen for its results will be optimistic. To save time, folds and resamples use "
    "faster greedy trees and forests than the locked rule does, and keep the types of nuisance "
    "model that were chosen on the whole study."
)
_UNDETECTED = " A risk that was estimated as 0 is shown as “not detected”."


def which_form(evidence: Evidence) -> list[Block]:
    """The forms side by side, what size buys, and the sentence that says which to prefer."""
    comparison, own = evidence.comparison, evidence.diagnostics.held_out.method
    blocks: list[Block] = [Paragraph(f"{comparison.basis} {_HELD_OUT}")]
    if methods := [each.entry.method for each in comparison.profiles]:
        (header, *rows), notes = comparison.forms_shown()
        blocks += [
            Table(
                "The forms of rule compared on held-out subjects, with 95% confidence intervals."
                + " The proposed form is in bold." * (own in methods),
                header,
                tuple(rows),
                (1.15, 1.55, 0.7, *[2.1] * (len(header) - 4), 2.2),
                "ll".ljust(len(header) - 1, "r") + "l",
                note=" ".join([*notes, _locked(evidence)]),
                strong=methods.index(own) if own in methods else None,
            ),
            Figure(
                "The forms of rule compared, with 95% confidence intervals. Hatching counts the "
                "measurements that predict the outcome but that the rule omits.",
                evidence.plots[FORMS_PLOT],
                "The figures in the table above.",
            ),
        ]
    if SIZES_PLOT in evidence.plots:
        blocks.append(
            Figure(
                "Performance by the number of leaves or cut points (the median over the folds), "
                "on the same held-out subjects. The 95% confidence intervals may extend beyond a "
                "panel. The subjects needed are relative to a trial on the outcome. The estimates "
                "of a size that is chosen for its results will be optimistic.",
                evidence.plots[SIZES_PLOT],
                "The figures in the table above, against the number of leaves or cuts.",
            )
        )
    return [*blocks, Paragraph(comparison.preference)]


def _locked(evidence: Evidence) -> str:
    read = {variable.name for variable in evidence.endpoint.rule.variables}
    ignored = [name for name in evidence.comparison.matter if name not in read]
    return f"Of the important measurements, the locked rule omits {listing(ignored) or 'none'}."


def all_methods(evidence: Evidence) -> list[Block]:
    """The appendix."""
    comparison, own = evidence.comparison, evidence.diagnostics.held_out.method
    standings, entries = comparison.standings, comparison.standings.entries.values()
    rivals = {family_of(entry.method) for entry in entries} - set(families_behind(own))
    (header, *figures), notes = comparison.shown()
    rows = [tuple(map(_risk_in_words, header, row)) for row in figures]
    table = Table(
        "Held-out results, with 95% confidence intervals. The proposed method is in bold.",
        header,
        tuple(rows),
        tuple(map(_width, zip(*rows, strict=True))),
        "l".ljust(len(header), "r"),
        note=" ".join(notes) + _UNDETECTED * (rows != figures),
        strong=list(standings.entries).index(own),
    )
    band = " The band is the outcome's confidence interval." * bool(standings.outcome_effect)
    others = tuple(words for name, words in FAMILIES.items() if name in rivals)
    blocks: list[Block] = [
        Heading("Appendix: all the methods compared", 1),
        Paragraph(_LIMITS),
        *([Items(others)] if others else []),
        table,
        Paragraph(" ".join([*standings.findings(), evidence.standing])),
        Figure(
            f"The treatment's effect on each method's score, in the table's order.{band}",
            evidence.plots[EFFECTS_PLOT],
            "A forest plot of the effects in the table of held-out results.",
        ),
    ]
    if len(comparison.profiles) > 1:
        blocks.append(
            Figure(
                "CATE risk against the size of the rule. Trees have filled marks, point tables "
                "half-filled ones and formulas open ones. A lower risk is better.",
                evidence.plots[RISK_PLOT],
                "A plot of each endpoint's risk against its number of leaves, cuts or terms.",
            )
        )
    return blocks


def _risk_in_words(heading: str, cell: str) -> str:
    """An estimated risk is truncated at 0, and a bare 0 would read as a claim of no error."""
    return "not detected" if cell == "0" and "risk" in heading.lower() else cell


def _width(column: tuple[str, ...]) -> int:
    """In characters: room for a heading's word and a whole number. A long interval may wrap."""
    return min(max(6, *map(len, column)), 17) + 2
