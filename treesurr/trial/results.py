"""What the analysis of a trial found, as numbers and as a report."""

import math
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

import pandas as pd

from treesurr.endpoint.endpoint import verdict_blocks
from treesurr.estimation.estimator import Estimate
from treesurr.report.blocks import Block, Paragraph, Table, caution_blocks, table_of
from treesurr.report.findings import Finding, Verdict, as_dicts, has_code
from treesurr.report.numbers import Interval, p_figure, p_text, plain
from treesurr.report.result import Report
from treesurr.trial.forecast import Margin
from treesurr.trial.rates import ResponseRates, rate_blocks

if TYPE_CHECKING:
    from treesurr.trial.observed import Observed

DIGITS = 4
_NAMING = {"arm", "name", "gate", "leaf", "item", "column", "level", "test"}


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Report):
    """The effect of treatment on a locked endpoint in one trial.

    Attributes
    ----------
    effect, std_error, df, p_value : float
        Treated minus control, with its two-sided test.
    test : str
        "t", or for a sparse score "exact permutation" or "Monte Carlo permutation". `subgroups` and
        `contrasts` have a column of this name if any of their rows has a permutation test.
    ci : (float, float)
        The interval for the effect on the endpoint's score.
    observed : Observed or None
        The `effect` on the true outcome, from the outcomes that are in, with its `std_error` and
        `ci`; None without `outcome`.
    unread_outcome : str or None
        The outcome's column, if the table has it and it was not asked for.
    forecast : Interval or None
        The `effect` on the outcome and its `ci`, allowing for what the score missed in the past.
        `forecast_method` gives its assumption, or says why there is none.
    outcome_effect, outcome_std_error, outcome_ci, outcome_method
        The effect on the outcome if the whole effect passes through the surrogates, its interval
        and its method; None without the study.
    competing : Estimate or None
        The effect on the competing event's cumulative incidence by the landmark, if there is one.
    better : str or None
        "higher" or "lower", if the study said which values of the outcome are better.
    margin : Margin or None
        The non-inferiority margin `on_score`, and `on_outcome` if it was given on that scale.
    response : ResponseRates or None
        For an endpoint with two scores: the rates `treated` and `control`, and their `difference`,
        `ratio` and `odds_ratio`, each with its `effect` and `ci`. `responder` has the lines that
        say who is one, and with `each_arm`, `response_by_arm` has the rates under each arm's name.
    verdict : Verdict or None
        The endpoint's. `verdict_text` is how it is printed.
    predicted : Interval or None
        The `effect` on the outcome that past trials predict, with its 95% `ci` whatever the
        confidence; None unless the endpoint's record has evidence across trials.
    n_refits : int or None
        The argument of that name, if there is an `outcome_ci`. Nothing is refitted, so `to_dict`
        reports 0.
    arms : DataFrame
        For "treated" and "control": name, subjects, missing scores, and the scores' mean and sd.
        With a landmark, `censored` counts those of the missing who were not followed to it.
    by_arm : DataFrame
        A row for each arm, unpooled with `each_arm`: its subjects; those without a score, by
        reason; those imputed and analyzed; and the scores' mean and sd.
    by_leaf : DataFrame or None
        For each of those arms and each gate or leaf: the subjects seen there, and the arm's share
        after any imputation or weighting.
    leaf_shares, gate_shares : DataFrame or None
        Each arm's share in each leaf of a tree, and at each gate, here and in learning.
    item_effects : DataFrame or None
        For each item of a point table or term of a formula: its `effect` on the score, that
        effect's interval, and its `share` of the whole effect.
    subgroups : DataFrame or None
        A row for each value of each subgroup column, with the column's interaction test.
    contrasts : DataFrame or None
        With `each_arm`, a row for each active arm, with plain and Dunnett-adjusted intervals and
        p-values. The other attributes are then of the active arms pooled.
    imputation : str or None
        How missing measurements were imputed. This and the rest are None without `impute`.
    imputations : DataFrame
        The effect, std_error and df in each completed table.
    missing_information, monte_carlo_error : float
        The fraction of missing information, and the effect's standard deviation between seeds.
    complete_case : Estimate
        The same analysis without imputation.
    tipping_point : float or None
        The shift in the treated arm's imputed scores at which significance is lost; None if the
        effect is not significant, or that arm has no such score.
    tipping_curve : DataFrame or None
        The effect, its interval and its p-value at each of a range of shifts.
    """

    effect: float
    std_error: float
    df: float
    ci: tuple[float, float]
    p_value: float
    confidence: float
    method: str
    outcome: str
    outcome_effect: float | None
    outcome_ci: tuple[float, float] | None
    outcome_std_error: float | None
    outcome_method: str | None
    n_refits: int | None
    arms: pd.DataFrame
    leaf_shares: pd.DataFrame | None
    subgroups: pd.DataFrame | None
    fingerprint: str
    cautions: tuple[Finding, ...]
    gate_shares: pd.DataFrame | None = None
    imputation: str | None = None
    imputations: pd.DataFrame | None = None
    missing_information: float | None = None
    monte_carlo_error: float | None = None
    complete_case: Estimate | None = None
    tipping_point: float | None = None
    tipping_curve: pd.DataFrame | None = None
    predicted: Interval | None = None
    contrasts: pd.DataFrame | None = None
    forecast: Interval | None = None
    forecast_method: str = ""
    verdict: Verdict | None = None
    verdict_text: str = ""
    item_effects: pd.DataFrame | None = None
    competing: Estimate | None = None
    response: ResponseRates | None = None
    response_by_arm: dict[str, ResponseRates] | None = None
    responder: tuple[str, ...] = ()
    margin: Margin | None = None
    test: str = "t"
    observed: "Observed | None" = None
    unread_outcome: str | None = None
    better: str | None = None
    by_arm: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_leaf: pd.DataFrame | None = None

    @property
    def non_inferior(self) -> bool | None:
        """Whether `ci` excludes a loss as large as the margin on the score; None without one."""
        return self.margin.is_excluded_by(self.ci) if self.margin else None

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, ready for JSON: a table is a list of rows, and NaN is None."""
        content = {each.name: for_json(getattr(self, each.name)) for each in fields(self)}
        content["n_refits"] = None if self.n_refits is None else 0
        return content | {"non_inferior": self.non_inferior, "findings": as_dicts(self.cautions)}

    def __repr__(self) -> str:
        return f"<Analysis: effect {self._interval(self.effect, self.ci)}>"

    def blocks(self) -> list[Block]:
        """The effects on the score and on the outcome, the verdict, the tables and the cautions."""
        return [block for part in self.parts().values() for block in part]

    def parts(self) -> dict[str, list[Block]]:
        """The blocks by topic, for a document to arrange."""
        return {
            "observed": self.observed.blocks() if self.observed else [],
            "arms": self._on_each_arm(),
            "score": [
                self._on_endpoint(),
                *self._on_margin(),
                *self._on_response(),
                *self._on_competing(),
            ],
            "forecast": [self._on_forecast(), *self._on_outcome()],
            "unread": self._on_unread(),
            "verdict": verdict_blocks(self.verdict, self.verdict_text),
            "imputation": self._on_imputation(),
            "tables": [*self._tables()],
            "cautions": caution_blocks(self.cautions),
            "fingerprint": [Paragraph(f"Endpoint fingerprint: {self.fingerprint}")],
        }

    def _tables(self) -> list[Table]:
        tables = [_table(self.arms.reset_index())]
        for title, shares in (("Gate shares", self.gate_shares), ("Leaf shares", self.leaf_shares)):
            if shares is not None:
                percents = shares.map("{:.1%}".format, na_action="ignore")
                tables.append(_table(percents.reset_index(), title))
        if (items := self.item_effects) is not None and len(items) > 1:
            shown = items.assign(share=items["share"].map("{:.0%}".format, na_action="ignore"))
            tables.append(_table(shown.reset_index(), "Each item's contribution to the effect"))
        if self.subgroups is not None:
            shown = self.subgroups.drop(columns="std_error")
            for name in ("p_value", "interaction_p"):
                shown[name] = shown[name].map(p_figure, na_action="ignore")
            tables.append(_table(shown, "Subgroups, not adjusted for multiplicity"))
        return tables

    def _interval(self, effect: float, limits: tuple[float, float], kind: str | None = None) -> str:
        kind = f"{100 * self.confidence:g}% CI" if kind is None else kind
        return Interval(effect, *limits).text(kind, DIGITS)

    def _on_each_arm(self) -> list[Block]:
        if self.contrasts is None:
            return []
        level = f"{100 * self.confidence:g}%"
        rows = [("Arm", f"Effect ({level} CI)", "p", "Adjusted CI", "Adjusted p")]
        on_outcome = [("Arm", f"Forecast for the outcome ({level} CI)")]
        for row in self.contrasts.to_dict("records"):
            arm, plainly = row["arm"], Interval(row["effect"], row["low"], row["high"])
            adjusted = (plain(row[f"adjusted_{end}"], DIGITS) for end in ("low", "high"))
            p_values = p_figure(row["p_value"]), p_figure(row["adjusted_p_value"])
            rows.append(
                (arm, plainly.text("", DIGITS), p_values[0], " to ".join(adjusted), p_values[1])
            )
            if not math.isnan(effect := row["forecast"]):
                on_outcome.append(
                    (arm, self._interval(effect, (row["forecast_low"], row["forecast_high"]), ""))
                )
        heading = f"Effect on the endpoint, each arm minus {self.arms.loc['control', 'name']}"
        method = "Dunnett's method"
        if "test" in self.contrasts:
            sparse = ", ".join(self.contrasts["arm"][self.contrasts["test"] != "t"])
            method += f", or by Bonferroni's where a sparse score has a permutation test ({sparse})"
        note = (
            f"The adjusted intervals are simultaneous {level} confidence intervals, by {method}. "
            "What follows pools the active arms."
        )
        forecasts = [table_of(on_outcome)] if len(on_outcome) > 1 else []
        return [table_of(rows, heading), *forecasts, Paragraph(note)]

    def _on_endpoint(self) -> Paragraph:
        test = f"{self.df:.1f} degrees of freedom," if self.test == "t" else f"{self.test}"
        lines = [
            f"Effect on the endpoint, {' minus '.join(self.arms['name'])}: "
            f"{self._interval(self.effect, self.ci)}",
            f"Standard error {plain(self.std_error, 4)}, {test} {p_text(self.p_value)}.",
            f"{self.method}.",
            "This confidence interval is for the effect on the locked score, which may differ "
            f"from the effect on {self.outcome}.",
        ]
        return Paragraph(tuple(lines))

    def _on_margin(self) -> list[Block]:
        if (margin := self.margin) is None:
            return []
        side = "above" if margin.on_score > 0 else "below"
        lines = [
            f"Non-inferiority is {'shown' if self.non_inferior else 'not shown'} at the one-sided "
            f"level {plain((1 - self.confidence) / 2, 6)}: the confidence interval "
            f"{'lies' if self.non_inferior else 'does not lie'} wholly {side} "
            f"{plain(-margin.on_score, DIGITS)}."
        ]
        for row in [] if self.contrasts is None else self.contrasts.to_dict("records"):
            shown = margin.is_excluded_by((row["adjusted_low"], row["adjusted_high"]))
            lines.append(f"{row['arm']}, by its adjusted CI: {'shown' if shown else 'not shown'}.")
        warning = (
            "Do not judge non-inferiority by the forecast's interval." if self.forecast else ""
        )
        return [Paragraph((*lines, margin.origin, warning))]

    def _on_response(self) -> list[Block]:
        if self.response is None:
            return []
        treated, control = self.arms["name"]
        rates = [*(self.response_by_arm or {}).items()]
        rates.append(("Pooled" if rates else treated, self.response))
        return [Paragraph(self.responder), *rate_blocks(rates, control, self.confidence)]

    def _on_competing(self) -> list[Block]:
        if self.competing is None:
            return []
        lines = [
            "Effect on the competing event's cumulative incidence by the landmark: "
            + self._interval(self.competing.effect, self.competing.ci)
        ]
        for row in [] if self.contrasts is None else self.contrasts.to_dict("records"):
            ends = row["competing_low"], row["competing_high"]
            lines.append(f"{row['arm']}: {self._interval(row['competing'], ends)}")
        note = (
            "A competing event has the best score, so a treatment that causes more of them looks "
            "better than it is."
        )
        return [Paragraph((*lines, note))]

    def _on_imputation(self) -> list[Block]:
        if self.imputation is None:
            return []
        lines = [self.imputation]
        if self.monte_carlo_error:
            lines.append(
                f"Fraction of missing information {self.missing_information:.1%}; Monte Carlo "
                f"error of the effect {plain(self.monte_carlo_error, 2)}."
            )
        if (complete := self.complete_case) and complete.ci != self.ci:
            lines.append(
                f"Complete cases alone: {self._interval(complete.effect, complete.ci)}, "
                f"{p_text(complete.p_value)}."
            )
        if self.tipping_point is not None:
            lines.append(
                "Tipping point: significance is lost if the treated arm's imputed scores are "
                f"{plain(abs(self.tipping_point), 4)} "
                f"{'lower' if self.tipping_point < 0 else 'higher'}."
            )
        elif self.monte_carlo_error:
            why = "no treated subject's score is imputed"
            why = why if self.tipping_curve is None else "the effect is not significant"
            lines.append(f"There is no tipping point, since {why}.")
        return [Paragraph(tuple(lines))]

    def _on_forecast(self) -> Paragraph:
        if self.forecast is None:
            return Paragraph(f"There is no forecast for {self.outcome}. {self.forecast_method}")
        interval = self.forecast.text(f"{100 * self.confidence:g}% interval", DIGITS)
        forecast = f"Forecast of the effect on {self.outcome}: {interval}"
        side = ""
        if self.better:
            is_gain = (self.forecast.value > 0) == (self.better == "higher")
            found = "a benefit" if is_gain else "harm"
            found = (
                found if self.forecast.excludes_zero else "neither benefit nor harm with confidence"
            )
            side = f"{self.better.capitalize()} values are better, so that forecasts {found}."
        return Paragraph((forecast, side, self.forecast_method))

    def _on_unread(self) -> list[Block]:
        if self.unread_outcome is None:
            return []
        hint = (
            f'The table has the outcome\'s column, "{self.unread_outcome}". It was not analyzed, '
            "since the trial may be blinded. To estimate the effect on the outcomes that are in, "
            "name that column with --outcome (outcome in Python)."
        )
        return [Paragraph(hint)]

    def _on_outcome(self) -> list[Block]:
        if self.outcome_ci is None or self.outcome_effect is None or self.outcome_std_error is None:
            return []
        condition = "if the whole effect passes through the surrogates"
        if has_code(self.cautions, "trial-outcome-fall-back"):
            condition = "if the treatment and dose are like the study's"
        interval = self._interval(self.outcome_effect, self.outcome_ci)
        error = (
            f"Standard error {plain(self.outcome_std_error, 4)}, from both the trial and the study."
        )
        effect = f"Effect on {self.outcome}: {interval}, {condition}"
        return [Paragraph((effect, f"{error} {self.outcome_method}"))]


def _table(table: pd.DataFrame, caption: str = "") -> Table:
    """The table under its own column names, with those that name a row to the left."""

    def cell(value: Any) -> str:
        if pd.isna(value):
            return "-"
        return plain(value, DIGITS) if isinstance(value, float) else str(value)

    rows = [[*map(cell, row)] for row in table.itertuples(index=False)]
    align = "".join("l" if name in _NAMING else "r" for name in table)
    return table_of([[*map(str, table)], *rows], caption, align=align)


def for_json(value: Any) -> Any:
    """A result's attribute in JSON's types."""
    if isinstance(value, pd.DataFrame):
        rows = value.reset_index(drop=value.index.name is None).to_dict("records")
        return [{name: for_json(cell) for name, cell in row.items()} for row in rows]
    if isinstance(value, Estimate | Interval):
        names = ("effect", "std_error", "ci", "p_value")
        return {name: for_json(getattr(value, name)) for name in names if hasattr(value, name)}
    if isinstance(value, Margin):
        return asdict(value)
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, dict):
        return {name: for_json(each) for name, each in value.items()}
    if isinstance(value, tuple):
        return list(value)
    return None if isinstance(value, float) and math.isnan(value) else value
