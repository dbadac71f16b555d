"""Missing measurements: their pattern in the past study, and the strategy for the trial."""

from treesurr.documents.dossier.evidence import Evidence
from treesurr.documents.dossier.model import Block, Heading, Paragraph, Table
from treesurr.endpoint.record import RowCount
from treesurr.errors import counted, listing
from treesurr.evaluation.diagnosing.missingness import gaps_in
from treesurr.study.study import Study

_IMPUTED = (
    "The locked rule will score each imputed data set, and the results will be pooled by Rubin's "
    "rules. The complete-case estimate and a tipping-point analysis will be reported beside them."
)
_STRATEGIES = {
    "mar": "For the analysis, missing measurements will be multiply imputed within each arm, on "
    f"the assumption that they are missing at random. {_IMPUTED}",
    "reference": "For the analysis, missing measurements in both arms will be multiply imputed "
    f"from the control arm's model (copy reference). {_IMPUTED}",
    "jump": "For the analysis, missing measurements in both arms will be multiply imputed from the "
    "control arm's model, with no effect of treatment carried over from the observed values (jump "
    f"to reference). {_IMPUTED}",
    "exclude": "Subjects without a score will be left out of the analysis, and counted by arm. "
    "This complete-case analysis assumes that scores are missing completely at random.",
}


def strategy(evidence: Evidence) -> list[str]:
    """The protocol's words on subjects without a score, if the sponsor chose a strategy."""
    return [_STRATEGIES[evidence.protocol.missing]] if evidence.protocol.missing else []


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
