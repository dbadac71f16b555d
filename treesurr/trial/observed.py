"""The effect on the true outcome, from the outcomes that a trial already has.

It is the augmented inverse-probability-weighted estimator (Robins, Rotnitzky and Zhao 1994). The
score serves only to predict the outcomes that are not in, so it need not be a valid surrogate.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from treesurr.arrays import Flags, Floats, Integers
from treesurr.endpoint.arithmetic import event_flags, stopped_at
from treesurr.endpoint.coding import check_as_learned
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Description, SurvivalScale
from treesurr.endpoint.rule import CENSORED, EVENT, EventTime
from treesurr.endpoint.wording import horizon
from treesurr.errors import TreesurrError, caution, collecting, counted, listing, pass_on
from treesurr.estimation.estimator import AnalysisSet, Estimate, NotEstimable
from treesurr.estimation.follow_up import Incidence
from treesurr.report.blocks import Block, Paragraph, table_of
from treesurr.report.numbers import Interval, p_figure, p_text, plain
from treesurr.report.result import Report
from treesurr.study.censoring import fit_chance, inverse, pseudo_outcomes, uncensored_outcome
from treesurr.study.data_checks import dominance_cautions
from treesurr.study.design import Groups
from treesurr.study.dropout import EXTREME_WEIGHT, Attrition, Dropout
from treesurr.study.roles import expand, learn_covariates, measure, read_variable
from treesurr.study.study import Study
from treesurr.study.time_to_event import censored_time_cautions
from treesurr.tables.columns import find_column, is_meant_as_numbers, refuse_cells
from treesurr.tables.units import in_units
from treesurr.tables.words import means, normalized
from treesurr.trial.data import Trial
from treesurr.trial.results import DIGITS, for_json

FEWEST_OUTCOMES, FEW_OUTCOMES = 3, 10  # in an arm: for an estimate, and for one without a caution

# --------------------------------------------------------------------------------------------------
# Reading the outcome, on the scale on which the endpoint was learned.
# --------------------------------------------------------------------------------------------------

OTHER_SCALE = 5  # a ratio of standard deviations that suggests another unit
GATE_LEVEL = 0.01  # at which those at a gate have fewer outcomes than the others


def check_outcome_column(endpoint: Endpoint, frame: pd.DataFrame, name: str) -> None:
    """Refuse a column that cannot be the endpoint's outcome. Its values are not read."""
    column = find_column(frame, name).name
    if (timed := _timed_outcome(endpoint)) is not None:
        if not any(means(each, column, frame.columns) for each in (timed.time, timed.event.name)):
            raise TreesurrError(
                f'The endpoint\'s outcome is the time "{timed.time}", with the event column '
                f'"{timed.event.name}", so "{name}" cannot be the outcome. Put all follow-up in '
                f'those two columns, and name "{timed.time}".'
            )
    elif any(means(each, column, frame.columns) for each in endpoint.variables):
        raise TreesurrError(
            f'Column "{name}" is read by the endpoint, so it cannot be the outcome. Name the '
            f'column that holds "{endpoint.description.outcome.title}".'
        )


def _timed_outcome(endpoint: Endpoint) -> EventTime | None:
    name = endpoint.description.outcome.name
    return next((each for each in endpoint.rule.event_times if each.time == name), None)


def _outcomes(trial: Trial, description: Description, name: str, study: Study | None) -> Floats:
    """A continuous or binary outcome, with NaN where it is not in."""
    learned = description.outcome
    rows = in_units(trial.rows, {name: learned.unit}, "the endpoint")
    column = find_column(rows, name)
    check_as_learned(column, learned)
    name, variable = str(column.name), measure(column, None)
    if study is not None and study.outcome_variable.kind == "ordinal":
        variable = study.outcome_variable.model_copy(update={"name": name})
    elif variable.kind == "number" and not is_meant_as_numbers(column):
        raise TreesurrError(
            f'The outcome "{name}" is text, and the endpoint does not hold its levels. Code them '
            "as in learning (0, 1, 2 and so on, from the lowest), or give the past study with "
            "--study (study in Python)."
        )
    values: Floats = read_variable(rows, variable)
    known = ~np.isnan(values)
    if learned.low is not None and learned.high is not None:
        advice = (
            f"but the endpoint's outcome is {plain(learned.low)} or {plain(learned.high)}. Code it "
            "as in learning, and leave it blank where it is not known."
        )
        refuse_cells(column, known & ~np.isin(values, (learned.low, learned.high)), advice)
    elif (then := description.control.outcome_sd) and known.sum() >= FEW_OUTCOMES:
        now = float(values[known].std())
        if now and not 1 / OTHER_SCALE < now / then < OTHER_SCALE:
            caution("observed-other-scale", column=name, now=now, then=then)
    used = (name, *trial.values, *trial.design.grouping, *trial.design.covariates)
    pass_on(*dominance_cautions(rows, {name: values}))
    pass_on(*censored_time_cautions(rows, name, values, (*used, trial.design.treatment)))
    return values


def _with_gate_scores(trial: Trial, values: Floats) -> Floats:
    """Where nobody has an outcome after an intercurrent event, such as death, its score is one.

    If some have one, the others' may be yet to come or may never exist, and only the user knows.
    """
    stopped, known = _gates(trial), ~np.isnan(values)
    usual = known[stopped == 0].sum() / max((stopped == 0).sum(), 1)
    for number, gate in enumerate(trial.rule.gates, 1):
        rows = stopped == number
        if (some := known[rows].sum()) and stats.binom.cdf(some, rows.sum(), usual) < GATE_LEVEL:
            caution(
                "observed-gate-partly",
                gate=gate.variable,
                score=gate.score,
                outcomes=some,
                subjects=rows.sum(),
            )
        elif rows.any() and not some:
            caution("observed-from-gate", gate=gate.variable, subjects=rows.sum(), score=gate.score)
            values = np.where(rows, gate.score, values)
    return values


def _gates(trial: Trial) -> Integers:
    return stopped_at(trial.rule, trial.seen(trial.values), len(trial.rows))


# --------------------------------------------------------------------------------------------------
# What predicts an outcome, and whether a subject has one.
# --------------------------------------------------------------------------------------------------

SMALLEST_STRATUM, MOST_STRATA = 10, 100  # that get a term of their own
FARTHEST = 4.0  # standard deviations from the mean, at which a measurement is cut


@dataclass(frozen=True, eq=False)
class Predictors:
    """Blocks of standardized columns (n, k), with no gaps.

    Attributes
    ----------
    score : the score, the gate, and which of any pooled arms.
    covariates, strata : the analysis's; and the study's covariates, if the study was given.
    measured : what the rule reads, and whether the score is missing.
    others : the auxiliary columns, and the other surrogates of the study if that was given.
    """

    score: Floats
    covariates: Floats
    strata: Floats
    measured: Floats
    others: Floats

    @classmethod
    def of(cls, trial: Trial, study: Study | None) -> Self:
        """Nothing is imputed: a gap is held at the mean, beside an indicator of it."""
        n, seen, subjects = len(trial.rows), trial.seen(trial.values), trial.everyone
        arm = Groups.read([trial.rows], [trial.design.treatment]).numbers
        pooled = [arm == k for side in trial.arms.values() for k in np.unique(arm[side])[1:]]
        gates = [_gates(trial) == k for k, _ in enumerate(trial.rule.gates, 1)]
        sizes = np.bincount(subjects.stratum)
        largest = np.argsort(-sizes, kind="stable")[:MOST_STRATA]
        strata = [subjects.stratum == k for k in largest if sizes[k] >= SMALLEST_STRATUM]
        baseline = np.empty((0, n)) if trial.of_study is None else trial.of_study.baseline.T
        read = [variable.name for variable in trial.rule.variables]
        score, unscored = trial.observed, np.isnan(trial.observed)
        return cls(
            _block(n, [np.where(unscored, np.nanmean(score), score), *gates, *pooled]),
            _block(n, [*subjects.covariates.T, *baseline]),
            _block(n, strata),
            _block(n, [*(_cut(seen[name]) for name in read), unscored]),
            _block(n, [*map(_cut, _others(trial, study))]),
        )

    @property
    def of_being_known(self) -> Floats:
        """What having an outcome may depend on, within an arm."""
        return np.hstack([self.score, self.covariates, self.strata, self.measured])


def _others(trial: Trial, study: Study | None) -> Iterator[Floats]:
    """A surrogate that the table lacks or spoils is passed over, and so is a time to an event."""
    settings = trial.plan.settings
    named = expand(trial.rows, settings.auxiliary)
    taken = {*map(normalized, (str(settings.outcome), *trial.timed))}
    taken |= {normalized(variable.name) for variable in trial.rule.inputs}
    for each in learn_covariates([trial.rows], named, {}, ()):
        if normalized(each.variable.name) not in taken:
            block, missing = each.encode(trial.rows)
            yield from np.where(missing[:, None], np.nan, block).T
    taken |= {*map(normalized, named)}
    for variable in study.variables if study else ():
        if normalized(variable.name) not in taken:
            with suppress(TreesurrError):
                yield read_variable(trial.rows, variable)


def _cut(values: Floats) -> Floats:
    """So that one wild value cannot make a wild prediction."""
    if np.isnan(values).all():
        return values
    centre, reach = np.nanmean(values), FARTHEST * np.nanstd(values)
    return np.asarray(values.clip(centre - reach, centre + reach))


def _block(n: int, columns: list[Any]) -> Floats:
    kept = [np.empty((n, 0))]
    for values in (np.asarray(column, float) for column in columns):
        if not (gaps := np.isnan(values)).all():
            for each in (np.where(gaps, values[~gaps].mean(), values), 1.0 * gaps):
                if each.std() > 1e-12 * np.abs(each).max():
                    kept.append(((each - each.mean()) / each.std())[:, None])
    return np.hstack(kept)


# --------------------------------------------------------------------------------------------------
# The working model m: a ridge regression of the outcome, with a penalty for each block of terms.
# --------------------------------------------------------------------------------------------------

N_UPDATES = 30


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A `design` (n, p), fitted to those whose outcome is `known`.

    `information` is Z′Z plus the penalties, and `fitted` (n,) is m for everyone.
    """

    design: Floats
    known: Flags
    information: Floats
    fitted: Floats

    @classmethod
    def fit(cls, predictors: Predictors, treated: Flags, outcome: Floats) -> Self:
        """Each block's slopes are random effects, whose variance is estimated (MacKay 1992).

        So a block that predicts nothing is shrunk away, however many terms it has. The arms have
        free intercepts. The score's slopes are hardly shrunk, and no block's are shrunk less.
        """
        known, side, p = ~np.isnan(outcome), treated[:, None] - treated.mean(), predictors
        by_arm = side * np.hstack([p.score, p.covariates])
        curved = _block(len(treated), [_cut(each**2) for each in p.score.T[:1]])
        early = np.hstack([p.measured, p.others, curved])
        blocks = [np.column_stack([treated, ~treated]), p.score, p.covariates, p.strata, early]
        design = np.hstack([*blocks, by_arm])
        block = np.repeat(np.arange(6), [each.shape[1] for each in (*blocks, by_arm)])
        Z, y = design[known], outcome[known] - outcome[known].mean()
        gram, moments, total = Z.T @ Z, Z.T @ y, float(y.var()) or 1.0
        largest = total / np.bincount(block, minlength=6).clip(1)
        variances, noise = largest, total
        for _ in range(N_UPDATES):
            penalties = noise / np.select(
                [block == 0, block == 1], [np.inf, total], variances[block]
            )
            information = gram + np.diag(penalties)
            inverted = np.linalg.inv(information)
            slopes, used = inverted @ moments, 1 - penalties * np.diag(inverted)
            # One more subject, whom nothing predicts, keeps few outcomes from being fitted exactly.
            noise = (np.sum((y - Z @ slopes) ** 2) + total) / (len(y) - used.sum() + 1)
            variances = np.bincount(block, slopes**2, 6) / np.bincount(block, used, 6).clip(1e-12)
            variances = variances.clip(1e-8 * total, largest)
        return cls(design, known, information, design @ slopes + outcome[known].mean())

    def through_fit(self, weights: Floats) -> Floats:
        """The weight (n,) that Σ `weights`·m puts on each known outcome."""
        slopes = np.linalg.solve(self.information, weights @ self.design)
        return np.asarray(self.known * (self.design @ slopes))

    def held_out(self, residuals: Floats, cluster: Integers | None) -> Floats:
        """The residuals (n,) from fits without each one's subject, or without the whole cluster."""
        Z = self.design * self.known[:, None]
        if cluster is None:
            leverage = np.vecdot(Z, np.linalg.solve(self.information, Z.T).T)
            return np.asarray(residuals / (1 - leverage))
        found = residuals.copy()
        for number in np.unique(cluster[self.known]):
            own = Z[rows := cluster == number]
            found[rows] += own @ np.linalg.solve(
                self.information - own.T @ own, residuals[rows] @ own
            )
        return found


# --------------------------------------------------------------------------------------------------
# The effect on an outcome that only some subjects have.
# --------------------------------------------------------------------------------------------------

# A weighting class needs so many outcomes, from at least this share of its subjects.
SMALLEST_CLASS, SMALLEST_RATE = 5, 0.1


@dataclass(frozen=True, eq=False)
class OutcomeEffect:
    """One comparison of two arms.

    Attributes
    ----------
    known : (n,) whose outcome is known.
    means : each arm's mean outcome, the treated first, as estimated for all of its subjects.
    unaided : the estimate from the outcomes alone, if they give one.
    competing : the effect on the competing event's cumulative incidence by the horizon.
    """

    effect: Estimate
    known: Flags
    means: tuple[float, ...]
    unaided: Estimate | None
    competing: Estimate | None = None


def effect_on_observed(trial: Trial, endpoint: Endpoint, study: Study | None) -> OutcomeEffect:
    """On the column that the trial's settings name as the outcome."""
    name, description = str(trial.plan.settings.outcome), endpoint.description
    with collecting():  # The analysis of the score gives any cautions on the design's columns.
        predictors = Predictors.of(trial, study)
    if (timed := _timed_outcome(endpoint)) is not None and description.survival is not None:
        found = _censored(trial, predictors, timed, description.survival)
    else:
        found = _augmented(trial, predictors, _outcomes(trial, description, name, study))
    if not found.effect.std_error > 1e-12 * np.abs(found.means).max():
        raise NotEstimable(
            f'The known outcomes in "{name}" do not vary within the arms, so there is no standard '
            "error. Check the column, or leave out --outcome (outcome in Python) until more are in."
        )
    return found


def _augmented(trial: Trial, predictors: Predictors, outcome: Floats) -> OutcomeEffect:
    """The effect on m + R/π·(Y − m), with a standard error that allows for fitting m."""
    subjects, recorded = trial.everyone, ~np.isnan(outcome)
    _check_enough(trial, recorded)
    subjects.check()
    outcome = _with_gate_scores(trial, outcome)
    known = ~np.isnan(outcome)
    if known.all():
        found = subjects.effect(outcome)
        return OutcomeEffect(found, known, _means(subjects, outcome), found)
    if (lost := _lost(trial, known)).any():
        caution("observed-left-out", subjects=lost.sum())
        loss = Dropout.at_once((_gates(trial) == 0) | lost, lost)
        subjects = replace(subjects, attrition=Attrition(trial.treated * 1, (loss,)))
    weights = _weights(trial, predictors.of_being_known, known, (recorded | ~known) & ~lost)
    _caution_on_weights(weights)
    model = WorkingModel.fit(predictors, subjects.treated, outcome)
    residuals, gamma = np.where(known, outcome - model.fitted, 0), subjects.effect_weights
    augmented = model.fitted + weights * residuals
    # The fit shrinks its own residuals, so the variance takes held-out ones for those not yet in.
    held_out = model.held_out(residuals, subjects.cluster)
    spread = subjects.effect(model.fitted + residuals + (weights - 1) * held_out)
    through_fit = model.through_fit(gamma * (1 - weights))
    influence = spread.influence + through_fit * held_out
    df = _fewer_df(spread, gamma, gamma * weights + through_fit)
    found = Estimate.of(float(gamma @ augmented), influence, spread.unit, df)
    unaided = _unless_inestimable(trial.everyone.take(known), outcome[known])
    return OutcomeEffect(found, known, _means(subjects, augmented), unaided)


def _lost(trial: Trial, known: Flags) -> Flags:
    """Those with neither a score nor an outcome, unless others without a score can carry them.

    Such subjects have mostly left the trial. Predicting their outcomes from an average score would
    pull the effect toward 0, and a handful of outcomes with huge weights would only add noise.
    """
    unscored = np.isnan(trial.observed)
    for arm in trial.arms.values():
        theirs = known[arm & unscored]
        needed = max(SMALLEST_CLASS, SMALLEST_RATE * len(theirs))
        if theirs.sum() < needed and not theirs.all():
            return unscored & ~known
    return np.zeros_like(known)


def _weights(trial: Trial, X: Floats, known: Flags, open_to_loss: Flags) -> Floats:
    """R/π, which averages 1 in each arm. An outcome that a gate settles is not `open_to_loss`.

    Those without a score are a weighting class of their own. A class with too few outcomes to
    carry it takes the arm's usual weight.
    """
    weights, scored = np.ones(len(known)), ~np.isnan(trial.observed)
    for arm in (each & open_to_loss for each in trial.arms.values()):
        weights[arm] = known[arm] / known[arm].mean()
        for rows in (arm & scored, arm & ~scored):
            if known[rows].all():
                weights[rows] = 1
            elif known[rows].sum() >= SMALLEST_CLASS:
                weights[rows] = known[rows] * inverse(fit_chance(X[rows], known[rows])(X[rows]))
        weights[arm] /= weights[arm].mean()
    return weights


def _fewer_df(whole: Estimate, before: Floats, after: Floats) -> float:
    """The degrees of freedom once the outcomes' weights have gone from `before` to `after`.

    They fall with Satterthwaite's effective number of units, (Σ d)² / Σ d², where d is a subject's
    or a cluster's sum of squared weights.
    """
    d = np.array([np.bincount(whole.unit, each**2) for each in (before, after)])
    all_units, units = d.sum(axis=1) ** 2 / (d**2).sum(axis=1)
    return float(np.clip((whole.df + 2) * units / all_units - 2, min(1, whole.df), whole.df))


def _means(subjects: AnalysisSet, values: Floats) -> tuple[float, ...]:
    arms = subjects.treated & subjects.counted, ~subjects.treated & subjects.counted
    return tuple(float(np.average(values[arm], weights=subjects.weights[arm])) for arm in arms)


def _unless_inestimable(subjects: AnalysisSet, values: Floats) -> Estimate | None:
    try:
        subjects.check()
        return subjects.effect(values)
    except NotEstimable:
        return None


def _check_enough(trial: Trial, known: Flags) -> None:
    remedy = "Check the column, or leave out --outcome (outcome in Python) until more are in."
    cluster, column = trial.everyone.cluster, trial.plan.settings.outcome
    for name, arm in trial.arms.items():
        if (count := int(known[arm].sum())) < FEWEST_OUTCOMES:
            raise NotEstimable(
                f'Arm "{name}" has {counted(count, "known outcome")} in "{column}", and the effect '
                f"on the outcome needs at least {FEWEST_OUTCOMES}. {remedy}"
            )
        if cluster is not None and not np.ptp(cluster[known & arm]):
            raise NotEstimable(
                f'The known outcomes of arm "{name}" lie within one cluster, and a standard error '
                f"needs at least 2. {remedy}"
            )
        if count < min(FEW_OUTCOMES, arm.sum()):
            caution("observed-few", arm=name, outcomes=count)
    arms = Groups.read([trial.rows], [trial.design.treatment])
    for number in np.setdiff1d(arms.numbers, arms.numbers[known]):
        caution("observed-arm-predicted", arm=arms.labels[number])


def _caution_on_weights(weights: Floats) -> None:
    if extreme := int((weights > EXTREME_WEIGHT).sum()):
        caution("observed-weights-extreme", subjects=extreme, above=EXTREME_WEIGHT)


# --------------------------------------------------------------------------------------------------
# The effect on a time to an event, at the endpoint's horizon and by its measure.
# --------------------------------------------------------------------------------------------------

EVENTS_PER_TERM = 10


def _censored(
    trial: Trial, predictors: Predictors, timed: EventTime, scale: SurvivalScale
) -> OutcomeEffect:
    """As in learning: weights for censoring up to the landmark, and pseudo-outcomes after it."""
    time, ending = trial.values[timed.time], event_flags(timed, trial.values[timed.event.name])
    # If it is not recorded how follow-up ended, it counts only as far as the landmark.
    untold = np.isnan(ending) & (time > scale.landmark) & (time <= scale.horizon)
    blank = np.isnan(time) | (np.isnan(ending) & (time <= scale.landmark))
    time = np.select([blank, untold], [np.nan, scale.landmark], time)
    ending = np.where(blank | np.isnan(ending), CENSORED, ending)
    ended = ending > CENSORED
    known, later = ended | (time >= scale.horizon), (time >= scale.landmark)
    later &= ~(ended & (time == scale.landmark))

    def followed_to(limit: float) -> AnalysisSet:
        losses = Dropout.at_once(np.ones_like(blank), blank), Dropout(time, ended, limit, baseline)
        return replace(trial.everyone, attrition=Attrition(trial.treated * 1, losses))

    baseline = np.hstack([predictors.covariates, predictors.strata])
    outcome = uncensored_outcome(scale, time, ending == EVENT)
    pseudo, weights = outcome.copy(), np.ones(len(time))
    _check_follow_up(trial, time, known, scale.horizon)
    for arm in trial.arms.values():
        if (rows := arm & later).any():
            X = predictors.of_being_known[rows]
            if (ending[rows] == EVENT).sum() < EVENTS_PER_TERM * X.shape[1]:
                X = np.hstack([predictors.score, baseline])[rows]
            pseudo[rows], weights[rows] = pseudo_outcomes(scale, time[rows], ending[rows], X)
    subjects = followed_to(scale.landmark)
    subjects.check()
    _caution_on_weights(weights * subjects.weights)
    found, gamma = subjects.effect(pseudo), subjects.effect_weights
    found = replace(found, df=_fewer_df(found, gamma, gamma * weights))
    competing = None
    if timed.competing:
        competing = Incidence.by(scale.horizon, trial.everyone, time, ending, baseline).effect
    unaided = _unless_inestimable(followed_to(scale.horizon), outcome)
    return OutcomeEffect(found, known, _means(subjects, pseudo), unaided, competing)


def _check_follow_up(trial: Trial, time: Floats, known: Flags, horizon: float) -> None:
    for name, arm in trial.arms.items():
        longest = np.nanmax(time[arm], initial=0)
        if longest < horizon and not known[arm & (time == longest)].all():
            raise NotEstimable(
                f'Follow-up in arm "{name}" ends at {longest:g}, before the endpoint\'s horizon '
                f"({horizon:g}), so the effect on the outcome cannot be estimated yet. Leave out "
                "--outcome (outcome in Python), or check the unit of the times."
            )
        at_risk = int((time[arm] >= horizon).sum())
        if at_risk < FEW_OUTCOMES and not known[arm].all():
            caution("few-at-risk", at_risk=at_risk, whose=f'arm "{name}"')
    _check_enough(trial, known)


# --------------------------------------------------------------------------------------------------
# The result, and whether it contradicts the forecast.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False, repr=False)
class Observed(Report):
    """The effect on the true outcome in a trial. It does not assume a valid surrogate.

    Attributes
    ----------
    effect, std_error, df, ci, p_value
        Treated minus control, with its two-sided t test.
    outcome, method, assumption : str
        What was estimated, how, and what makes the estimate valid.
    n_outcomes : int
        The known outcomes. A time is known if an event ended it, or if it reaches the horizon.
    arms : DataFrame
        For "treated" and "control": name, subjects, known outcomes and the estimated mean outcome.
    complete_case : Estimate or None
        The estimate from the outcomes alone; for a censored time, by weights for censoring.
    relative_efficiency : float or None
        Its variance divided by that of `effect`. Above 1, the early measurements added precision.
    competing : Estimate or None
        The effect on the competing event's cumulative incidence by the horizon, if there is one.
    contrasts : DataFrame or None
        With `each_arm`, a row for each active arm that has enough outcomes, with plain and
        Dunnett-adjusted intervals and p-values.
    """

    effect: float
    std_error: float
    df: float
    ci: tuple[float, float]
    p_value: float
    confidence: float
    outcome: str
    method: str
    assumption: str
    n_outcomes: int
    arms: pd.DataFrame
    complete_case: Estimate | None
    relative_efficiency: float | None
    competing: Estimate | None
    contrasts: pd.DataFrame | None

    @classmethod
    def of(
        cls, found: OutcomeEffect, trial: Trial, endpoint: Endpoint, contrasts: pd.DataFrame | None
    ) -> Self:
        """At the confidence level of the trial's settings."""
        confidence = float(trial.plan.settings.confidence)
        effect, unaided = found.effect.at(confidence), found.unaided
        rows = [
            (name, int(arm.sum()), int(found.known[arm].sum()), mean)
            for (name, arm), mean in zip(trial.arms.items(), found.means, strict=True)
        ]
        index = pd.Index(["treated", "control"], name="arm")
        method, assumption = _wording(trial, found.known, endpoint.description.survival)
        return cls(
            effect=effect.effect,
            std_error=effect.std_error,
            df=effect.df,
            ci=effect.ci,
            p_value=effect.p_value,
            confidence=confidence,
            outcome=outcome_title(endpoint),
            method=method,
            assumption=assumption,
            n_outcomes=int(found.known.sum()),
            arms=pd.DataFrame(rows, index, ["name", "subjects", "outcomes", "mean"]),
            complete_case=unaided and unaided.at(confidence),
            relative_efficiency=(unaided.std_error / effect.std_error) ** 2 if unaided else None,
            competing=found.competing and found.competing.at(confidence),
            contrasts=contrasts,
        )

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, ready for JSON."""
        return {name: for_json(value) for name, value in vars(self).items()}

    def __repr__(self) -> str:
        return f"<Observed: effect {self._interval(self)}>"

    def _interval(self, found: "Estimate | Observed") -> str:
        return Interval(found.effect, *found.ci).text(f"{100 * self.confidence:g}% CI", DIGITS)

    def blocks(self) -> list[Block]:
        """The effect, what it rests on, and the precision gained."""
        arms = " and ".join(
            f'{row["outcomes"]:,} of {row["subjects"]:,} in "{row["name"]}"'
            for row in self.arms.to_dict("records")
        )
        lines = [
            f"Observed effect on {self.outcome}, {' minus '.join(self.arms['name'])}: "
            + self._interval(self),
            f"Standard error {plain(self.std_error, DIGITS)}, {self.df:.1f} degrees of freedom, "
            f"{p_text(self.p_value)}.",
            f"The outcome is known for {arms}.",
            f"{self.method} {self.assumption}",
            self._on_precision(),
        ]
        if self.competing is not None:
            lines.append(
                "Effect on the competing event's cumulative incidence by the horizon: "
                + self._interval(self.competing)
            )
        return [Paragraph(tuple(filter(None, lines))), *self._on_each_arm()]

    def _on_precision(self) -> str:
        alone, ratio = self.complete_case, self.relative_efficiency
        if alone is None or ratio is None or self.n_outcomes == self.arms["subjects"].sum():
            return ""
        gain = "The early measurements add no precision here."
        if (more := round((ratio - 1) * self.n_outcomes)) > 0:
            gain = (
                f"The early measurements lower the variance by {1 - 1 / ratio:.0%}, which is worth "
                f"about {counted(more, 'more outcome')}."
            )
        return f"From the outcomes alone: {self._interval(alone)}. {gain}"

    def _on_each_arm(self) -> list[Block]:
        if self.contrasts is None:
            return []
        level = f"{100 * self.confidence:g}%"
        rows = [("Arm", "Outcomes", f"Effect ({level} CI)", "p", "Adjusted CI", "Adjusted p")]
        rows += [
            (
                row["arm"],
                f"{row['outcomes']:,}",
                Interval(row["effect"], row["low"], row["high"]).text("", DIGITS),
                p_figure(row["p_value"]),
                " to ".join(plain(row[f"adjusted_{end}"], DIGITS) for end in ("low", "high")),
                p_figure(row["adjusted_p_value"]),
            )
            for row in self.contrasts.to_dict("records")
        ]
        control = self.arms.loc["control", "name"]
        return [table_of(rows, f"Observed effect on the outcome, each arm minus {control}")]


def _wording(trial: Trial, known: Flags, survival: SurvivalScale | None) -> tuple[str, str]:
    """The method and its assumption."""
    design, free = trial.design, "It does not assume that the endpoint is a valid surrogate."
    terms = [f"adjusted for {listing(design.covariates, 50)}"] if design.covariates else []
    terms += [f"within strata of {' × '.join(design.strata)}"] if design.strata else []
    terms += [f"with errors clustered by {design.cluster}"] if design.cluster else []
    if known.all():
        return ", ".join(["The ordinary comparison of the arms", *terms]) + ".", free
    causes = ["the arm", "the score", "the measurements that it reads"]
    causes += ["the covariates"] if design.covariates or trial.of_study else []
    causes += ["the strata"] if design.strata else []
    what = "having an outcome" if survival is None else "censoring"
    return (
        ", ".join(["Augmented inverse-probability weighting", *terms]) + ".",
        f"It assumes that {what} depends only on {', '.join(causes[:-1])} and {causes[-1]}. {free}",
    )


def outcome_title(endpoint: Endpoint) -> str:
    """What the endpoint stands in for, as it reads after "the effect on"."""
    description = endpoint.description
    if description.survival is None:
        return description.outcome.title
    when = horizon(description)
    if description.survival.measure == "rmst":
        return f"the restricted mean time up to {when}"
    competing = any(each.competing for each in endpoint.rule.event_times)
    return f"the chance of being {'without the event' if competing else 'event-free'} at {when}"


def caution_on_forecast(found: Estimate, forecast: Interval | None) -> None:
    """Say so if the interval for their difference excludes 0 (Zou and Donner 2008).

    Both rise with the trial's effect on the score. Taking them as independent errs towards silence.
    """
    if forecast is None:
        return
    facing = forecast.high if found.effect > forecast.value else forecast.low
    margin = math.hypot(found.interval.high - found.effect, facing - forecast.value)
    if abs(found.effect - forecast.value) > margin:
        caution("observed-contradicts-forecast", observed=found.effect, forecast=forecast.value)
