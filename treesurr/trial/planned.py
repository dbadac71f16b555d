"""The analysis plan: its settings, its words, departures from it, and its sensitivity analyses."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.response import direction_sentence, response_of
from treesurr.errors import TreesurrError, check_choice, check_number, collecting
from treesurr.report.findings import Finding
from treesurr.report.numbers import plain
from treesurr.settings import DesignSettings
from treesurr.study.config import AnalysisSection, ProtocolSection, StudyFile
from treesurr.study.roles import as_list
from treesurr.tables.words import normalized
from treesurr.trial.analysis import analyze
from treesurr.trial.imputation import STRATEGIES
from treesurr.trial.observed import outcome_title
from treesurr.trial.results import Analysis

# --------------------------------------------------------------------------------------------------
# What a study file plans, and how an analysis departs from that.
# --------------------------------------------------------------------------------------------------

# How the trial's table will spell these may be unknown when the plan is written.
_SPELLINGS = ("treatment", "treated", "control", "subject")
_OF_IMPUTATION = ("n_imputations", "random_state")


def with_design_of(described: StudyFile, given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of an analysis, with the study file's design where `given` is silent.

    The file's covariates are those of learning, and its arms are those of its own treatment.
    """
    design = described.values_of(DesignSettings) | {"covariates": None}
    named = [*map(normalized, as_list(given.get("covariates")))]
    listed = as_list(design.pop("categorical"))
    if categorical := [name for name in listed if normalized(name) in named]:
        design["categorical"] = categorical
    is_another_column = given.get("treatment", described.treatment) != described.treatment
    if is_another_column or given.keys() & {"treated", "control"}:
        design |= {"treated": None, "control": None}
    return {name: None if value == [] else value for name, value in design.items()} | dict(given)


@dataclass(frozen=True)
class PlannedAnalysis:
    """The `stated` keywords of `analyze`, beside the sponsor's statements in [protocol]."""

    stated: dict[str, Any] = field(default_factory=dict)
    protocol: ProtocolSection = field(default_factory=ProtocolSection)

    @classmethod
    def of(cls, own: dict[str, Any], protocol: ProtocolSection) -> Self:
        """From the `own` keys of [analysis], with any level, margin or imputation of [protocol]."""
        stated: dict[str, Any] = {}
        if protocol.missing:
            stated["impute"] = None if protocol.missing == "exclude" else protocol.missing
            if (own.get("impute", stated["impute"]) or None) != stated["impute"]:
                raise TreesurrError(
                    f'[protocol] has missing = "{protocol.missing}", and [analysis] has impute = '
                    f'"{own["impute"]}". Keep one of them.'
                )
        if "alpha" in protocol.model_fields_set:
            stated["confidence"] = round(1 - protocol.alpha, 12)
        if protocol.margin and not own.keys() & {"margin", "score_margin"}:
            on_score = protocol.effect is not None or protocol.treated_rate is not None
            stated["score_margin" if on_score else "margin"] = protocol.margin
        try:
            _check(_in_full(stated | own), own)
        except TreesurrError as error:
            raise TreesurrError(f"In [analysis]: {error}") from None
        return cls(stated | own, protocol)

    def departures(self, used: Mapping[str, Any]) -> list[Finding]:
        """A finding for each setting of the analysis that is not the planned one."""
        planned, used = _in_full(self.stated), _in_full(used)
        idle = () if planned["impute"] and used["impute"] else _OF_IMPUTATION
        return [
            Finding.of("plan-departure", setting=name, planned=_shown(was), used=_shown(used[name]))
            for name, was in planned.items()
            if name not in idle
            and (_items(was) or name not in _SPELLINGS)
            and _items(was) != _items(used[name])
        ]

    def sentences(self, endpoint: Endpoint) -> tuple[str, ...]:
        """The text for a statistical analysis plan."""
        settings = _in_full(self.stated)
        has_margin = settings["margin"] or settings["score_margin"]  # its sentence says the same
        parts = (
            _estimand(endpoint, settings, self.protocol),
            [*_test(settings), "" if has_margin else direction_sentence(endpoint)],
            _missing(endpoint, settings),
            _secondary(endpoint, settings),
        )
        return tuple(" ".join(filter(None, part)) for part in parts if any(part))


def _in_full(settings: Mapping[str, Any]) -> dict[str, Any]:
    return AnalysisSection().model_dump() | dict(settings)


def _check(settings: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    """Refuse now what no trial could be analyzed with."""
    if "confidence" in own:
        check_number("confidence", settings["confidence"], 0.5, 0.999999)
    for name in ("margin", "score_margin"):
        check_number(name, settings[name], -math.inf)
    if settings["margin"] and settings["score_margin"]:
        raise TreesurrError("Give margin or score_margin, not both.")
    if settings["impute"]:
        check_choice("impute", settings["impute"], list(STRATEGIES))
        check_number("n_imputations", settings["n_imputations"], 2, 10_000, whole=True)
        check_number("random_state", settings["random_state"], 0, whole=True)
        if settings["cluster"]:
            raise TreesurrError("Imputation cannot allow for clusters. Leave out one of the two.")
    elif settings["auxiliary"] and not settings["outcome"]:
        raise TreesurrError("auxiliary needs impute or outcome.")


def _texts(value: Any) -> list[str]:
    """A flag's "1" is a study file's 1."""
    values = value if isinstance(value, list) else [value]
    return [
        plain(each) if isinstance(each, float) else str(each)
        for each in values
        if each is not None and each != ""
    ]


def _items(value: Any) -> set[str]:
    return {text.strip().casefold() for text in _texts(value)}


def _shown(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else ", ".join(_texts(value)) or "none"


# --------------------------------------------------------------------------------------------------
# The plan in words.
# --------------------------------------------------------------------------------------------------


def _estimand(
    endpoint: Endpoint, settings: Mapping[str, Any], protocol: ProtocolSection
) -> list[str]:
    def arm(side: str, otherwise: str) -> str:
        return " and ".join(f"“{name}”" for name in _texts(settings[side])) or otherwise

    treated = "each active arm" if settings["each_arm"] else arm("treated", "the treated arm")
    if len(_texts(settings["treated"])) > 1 and not settings["each_arm"]:
        treated += " pooled"
    gates = endpoint.rule.gates
    other = "any other" if gates else "any"
    return [
        f"The primary estimand is the difference in mean score, {treated} minus "
        f"{arm('control', 'the control arm')}, with subjects in the arms to which they were "
        "randomized.",
        "The intercurrent events that the rule names are handled by the composite strategy."
        if gates
        else "",
        ""
        if protocol.intercurrent_events
        else f"Measurements are used whether or not {other} intercurrent event occurred "
        "(the treatment-policy strategy).",
    ]


def _test(settings: Mapping[str, Any]) -> list[str]:
    covariates, strata, categorical = (
        _texts(settings[name]) for name in ("covariates", "strata", "categorical")
    )
    terms = [f"adjusted for {', '.join(covariates)}" if covariates else "with no covariates"]
    terms += [f"within strata of {' × '.join(strata)}"] if strata else []
    errors = "robust (HC2) standard errors"
    if cluster := settings["cluster"]:
        errors = f"standard errors clustered by {cluster} (CR2, Satterthwaite's degrees of freedom)"
    method = f"by least squares, {', '.join(terms)}, and tested by a t test with {errors}"
    if not (covariates or strata or cluster):
        method = "with no covariates, and tested by Welch's t test"
    alpha, level = 1 - settings["confidence"], f"{100 * settings['confidence']:g}%"
    hypothesis = (
        f"The test is two-sided at the level {plain(alpha, 6)}, and a {level} confidence interval "
        "will be reported."
    )
    if margin := settings["score_margin"] or settings["margin"]:
        scale = "on the score."
        if settings["margin"]:
            scale = (
                "on the outcome, multiplied by the lower 95% confidence limit of the share of the "
                "effect that the score has shown, if that is below 100%."
            )
        hypothesis = (
            f"{'Higher' if margin > 0 else 'Lower'} values are better. Non-inferiority is shown, "
            f"at the one-sided level {plain(alpha / 2, 6)}, if the {level} confidence interval "
            f"excludes a loss as large as the margin, which is {plain(abs(margin))} {scale}"
        )
    return [
        f"The difference will be estimated {method}.",
        "If the allocation ratio differs between strata, each is weighted by its size."
        if strata
        else "",
        f"The values of {', '.join(categorical)} are unordered categories." if categorical else "",
        "A missing covariate gets an indicator and, if it is a number, the median."
        if covariates
        else "",
        "If the scores of the arms pooled are too sparse for a t test, by the rule in treesurr's "
        "manual, a permutation test replaces it wherever the design and any imputation allow one.",
        hypothesis,
        "Dunnett's method will adjust for the number of arms." if settings["each_arm"] else "",
    ]


def _missing(endpoint: Endpoint, settings: Mapping[str, Any]) -> list[str]:
    rule, auxiliary = endpoint.rule, ", ".join(_texts(settings["auxiliary"]))
    if name := settings["impute"]:
        helped = f", with the auxiliary variables {auxiliary}" if auxiliary else ""
        primary = (
            f"Missing measurements will be imputed {settings['n_imputations']:,} times (seed "
            f"{settings['random_state']}), {STRATEGIES[name]}{helped}. The locked rule will score "
            "each completed data set, and the results will be pooled by Rubin's rules."
        )
    elif rule.gates or rule.event_times:
        primary = (
            "Missing scores will be handled by inverse-probability weighting, among subjects of "
            "the same arm with the same known intercurrent events."
        )
    else:
        primary = (
            "Subjects without a score will be left out of the analysis, and counted by arm. This "
            "complete-case analysis assumes that scores are missing completely at random."
        )
    others = [_SENSITIVITY[each] for each in _ALWAYS if each != (name or None)]
    return [
        primary,
        "Censoring before the landmark will be handled by inverse-probability-of-censoring "
        "weighting, given the arm and any covariates and strata."
        if rule.event_times
        else "",
        ""
        if settings["cluster"]
        else f"If any measurement is missing, the sensitivity analyses are: {'; '.join(others)}; "
        "and a tipping-point analysis.",
    ]


def _secondary(endpoint: Endpoint, settings: Mapping[str, Any]) -> list[str]:
    subgroups = ", ".join(_texts(settings["subgroups"]))
    return [
        "The response rates will be reported, with their difference, ratio and odds ratio."
        if response_of(endpoint)
        else "",
        f"The effect on {outcome_title(endpoint)} will be estimated from the outcomes that are "
        "known, by augmented inverse-probability weighting if some are not."
        if settings["outcome"]
        else "",
        f"The analysis will be repeated in the subgroups of {subgroups}, with a test of "
        "interaction and without adjustment for multiplicity."
        if subgroups
        else "",
    ]


# --------------------------------------------------------------------------------------------------
# The analysis again, under other assumptions about the missing measurements.
# --------------------------------------------------------------------------------------------------

_SENSITIVITY = {
    None: "no imputation",
    "mar": "imputation under missing at random",
    "reference": "imputation by copy reference",
    "jump": "imputation by jump to reference",
}
_ALWAYS = (None, "mar", "jump")
_OF_IMPUTING = ("trial-few-imputations", "trial-sparse-no-permutation")


@dataclass(frozen=True, eq=False)
class MissingDataSensitivity:
    """A row of the `table` for each analysis, the primary one first.

    `imputed` is the first of them that imputes, and has the tipping point.
    """

    table: pd.DataFrame
    imputed: Analysis | None
    cautions: tuple[Finding, ...]

    @classmethod
    def of(
        cls, primary: Analysis, endpoint: Endpoint, trial: pd.DataFrame, settings: Mapping[str, Any]
    ) -> Self | None:
        """None if no measurement is missing. Censored times are never imputed."""
        if not primary.by_arm[["event_unknown", "measurement_missing"]].to_numpy().any():
            return None
        found, cautions = {settings.get("impute"): primary}, []
        for name in (each for each in _ALWAYS if each not in found):
            changed: dict[str, Any] = {"impute": name, "outcome": None}
            changed |= {} if name else {"auxiliary": None}
            try:
                with collecting():
                    found[name] = analyze(endpoint, trial, **{**settings, **changed})
            except TreesurrError as error:
                cautions.append(
                    Finding.of("sensitivity-impossible", name=_SENSITIVITY[name], reason=str(error))
                )
            else:
                raised = [each for each in found[name].cautions if each.code in _OF_IMPUTING]
                cautions += [each.within(_SENSITIVITY[name].capitalize()) for each in raised]
        rows = [
            (_SENSITIVITY[name], each is primary, each.effect, *each.ci, each.p_value)
            for name, each in found.items()
        ]
        columns = ["analysis", "primary", "effect", "low", "high", "p_value"]
        imputed = next((each for name, each in found.items() if name), None)
        return cls(pd.DataFrame(rows, columns=columns), imputed, tuple(cautions))
