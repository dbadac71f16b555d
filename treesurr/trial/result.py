"""What the analysis of a trial found, as numbers and as text."""

import math
from dataclasses import asdict, dataclass, fields
from typing import Any

import pandas as pd

from treesurr.endpoint.text import harmless, paragraphs
from treesurr.evaluation.meta.relation import Prediction
from treesurr.figures import plain


@dataclass(frozen=True)
class Estimate:
    """An effect, with its interval and two-sided test."""

    effect: float
    std_error: float
    ci: tuple[float, float]
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The effect of treatment on a locked endpoint in one trial.

    Attributes
    ----------
    effect, std_error, df, p_value : float
        Treated minus control, with its two-sided t test.
    ci : (float, float)
        The interval for the effect on the endpoint's score.
    outcome_effect, outcome_std_error, outcome_ci, outcome_method
        The effect on the outcome, its interval and how they were had; None without the study.
    predicted : Prediction or None
        The `effect` on the outcome that past trials predict, with its 95% `ci` whatever the
        confidence; None unless the endpoint's record has evidence across trials.
    n_refits : int or None
        The argument of that name, if there is an `outcome_ci`. Nothing depends on it.
    arms : DataFrame
        For "treated" and "control": name, subjects, missing scores, and the scores' mean and sd.
        With a landmark, `censored` counts those of the missing who were not followed to it.
    leaf_shares, gate_shares : DataFrame or None
        Each arm's share in each leaf of a tree, and at each gate, here and in learning.
    subgroups : DataFrame or None
        A row for each value of each subgroup column, with the column's interaction test.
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
    cautions: tuple[str, ...]
    gate_shares: pd.DataFrame | None = None
    imputation: str | None = None
    imputations: pd.DataFrame | None = None
    missing_information: float | None = None
    monte_carlo_error: float | None = None
    complete_case: Estimate | None = None
    tipping_point: float | None = None
    tipping_curve: pd.DataFrame | None = None
    predicted: Prediction | None = None

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, ready for JSON: a table is a list of rows, and NaN is None."""
        return {field.name: _for_json(getattr(self, field.name)) for field in fields(self)}

    def __repr__(self) -> str:
        return f"<Analysis: effect {plain(self.effect, 4)}, {self._interval(self.ci)}>"

    def __str__(self) -> str:
        blocks = [
            self._on_endpoint(),
            *self._on_imputation(),
            *self._on_past_trials(),
            self._on_outcome(),
        ]
        blocks.append(_table(self.arms.reset_index()))
        for title, shares in (("Gate shares", self.gate_shares), ("Leaf shares", self.leaf_shares)):
            if shares is not None:
                percents = shares.map("{:.1%}".format, na_action="ignore")
                blocks.append(f"{title}\n{_table(percents.reset_index())}")
        if self.subgroups is not None:
            shown = self.subgroups.drop(columns="std_error")
            for name in ("p_value", "interaction_p"):
                shown[name] = shown[name].map(_p_cell, na_action="ignore")
            blocks.append(f"Subgroups, not adjusted for multiplicity\n{_table(shown)}")
        blocks += [paragraphs(f"Caution: {message}") for message in self.cautions]
        return "\n\n".join([*blocks, f"Endpoint fingerprint: {self.fingerprint}"])

    def _interval(self, limits: tuple[float, float]) -> str:
        return f"{100 * self.confidence:g}% CI {plain(limits[0], 4)} to {plain(limits[1], 4)}"

    def _on_endpoint(self) -> str:
        lines = [
            f"Effect on the endpoint, {' minus '.join(self.arms['name'])}: {plain(self.effect, 4)} "
            f"({self._interval(self.ci)})",
            f"Standard error {plain(self.std_error, 4)}, {self.df:.1f} degrees of freedom, "
            f"{_p(self.p_value)}.",
            f"{self.method}.",
            "This interval covers the effect on the locked score, which may differ from the "
            f"effect on {self.outcome}.",
        ]
        return paragraphs(*lines)

    def _on_imputation(self) -> list[str]:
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
                f"Complete cases alone: {plain(complete.effect, 4)} "
                f"({self._interval(complete.ci)}), {_p(complete.p_value)}."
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
        return [paragraphs(*lines)]

    def _on_past_trials(self) -> list[str]:
        if self.predicted is None:
            return []
        low, high = self.predicted.ci
        sentence = (
            f"Past trials predict an effect on {self.outcome} of "
            f"{plain(self.predicted.effect, 4)} (95% prediction interval {plain(low, 4)} to "
            f"{plain(high, 4)}), if this treatment is like theirs."
        )
        return [paragraphs(sentence)]

    def _on_outcome(self) -> str:
        if self.outcome_ci is None or self.outcome_effect is None or self.outcome_std_error is None:
            kind = "A second" if self.predicted else "An"
            return (
                f"{kind} interval for the outcome needs the study that the rule was learned from."
            )
        return paragraphs(
            f"Effect on {self.outcome}: {plain(self.outcome_effect, 4)} "
            f"({self._interval(self.outcome_ci)})",
            f"Standard error {plain(self.outcome_std_error, 4)}, from both the trial and the "
            "study.",
            str(self.outcome_method),
        )


def _p(p_value: float) -> str:
    cell = _p_cell(p_value)
    return f"p {cell}" if cell.startswith("<") else f"p = {cell}"


def _p_cell(p_value: float) -> str:
    return "< 0.0001" if p_value < 1e-4 else plain(p_value, 3)


def _table(table: pd.DataFrame) -> str:
    cells = table.map(lambda cell: harmless(cell) if isinstance(cell, str) else cell)
    return cells.to_string(index=False, float_format=lambda value: plain(value, 4), na_rep="-")


def _for_json(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        rows = value.reset_index(drop=value.index.name is None).to_dict("records")
        return [{name: _for_json(cell) for name, cell in row.items()} for row in rows]
    if isinstance(value, Estimate | Prediction):
        return {name: _for_json(cell) for name, cell in asdict(value).items()}
    if isinstance(value, tuple):
        return list(value)
    return None if isinstance(value, float) and math.isnan(value) else value
