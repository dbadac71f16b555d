"""Missing measurements in a trial: multiple imputation, and the tipping point."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from treesurr import progress
from treesurr.arrays import Flags, Floats
from treesurr.endpoint.arithmetic import at_landmark
from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, check_choice, check_number, counted, listing
from treesurr.estimation.estimator import Estimate
from treesurr.estimation.inference import pooled
from treesurr.study.design import Groups
from treesurr.study.imputation import FEWEST_OBSERVED, completed, without_effect
from treesurr.study.roles import expand, learn_covariates
from treesurr.tables.words import normalized
from treesurr.trial.data import AnalysisPlan, Columns, Subjects, Trial, imputable

# --------------------------------------------------------------------------------------------------
# Completed tables for a trial: which values are imputed, for whom and from what.
# --------------------------------------------------------------------------------------------------

STRATEGIES = {
    "mar": "each arm from its own subjects (missing at random)",
    "reference": "both arms from the control arm's model (copy reference)",
    "jump": "both arms from the control arm's model, with no effect of treatment carried over from "
    "the observed values (jump to reference)",
}


@dataclass(frozen=True)
class Strategy:
    """The checked settings of multiple imputation."""

    name: str
    auxiliary: tuple[str, ...]
    n_imputations: int
    seed: int

    def __str__(self) -> str:
        helped = (
            f", with the auxiliary variables {listing(self.auxiliary, 50)}"
            if self.auxiliary
            else ""
        )
        wide = " Under this assumption Rubin's rules give conservative confidence intervals."
        return (
            f"Missing measurements were imputed {self.n_imputations:,} times, "
            f"{STRATEGIES[self.name]}{helped}, and the results pooled by Rubin's rules."
        ) + (wide if self.name != "mar" else "")


def strategy_for(endpoint: Endpoint, frame: pd.DataFrame, plan: AnalysisPlan) -> Strategy | None:
    """Check the settings, and refuse an auxiliary column that is no early measurement."""
    settings = plan.settings
    names = expand(frame, settings.auxiliary)
    if names and settings.impute is None and settings.outcome is None:
        raise TreesurrError(
            "Auxiliary columns serve only to impute, or to predict outcomes. Add --impute mar or "
            "--outcome (impute or outcome in Python)."
        )
    rule, censored = endpoint.rule, "belongs to a time to an event, which may be censored"
    barred = {name: censored for each in rule.event_times for name in (each.time, each.event.name)}
    barred[plan.design.treatment] = "is the treatment, which every imputation allows for"
    for name in filter(None, (endpoint.description.outcome.name, settings.outcome)):
        barred[name] = "is the outcome, which the endpoint stands in for"
    reasons = {normalized(name): reason for name, reason in barred.items()}
    for name in names:
        if normalized(name) in reasons:
            raise TreesurrError(
                f'Column "{name}" {reasons[normalized(name)]}, so it cannot be auxiliary. Name '
                "baseline columns or early measurements, such as other visits."
            )
    if settings.impute is None:
        return None
    check_choice("impute", settings.impute, list(STRATEGIES))
    check_number("n_imputations", settings.n_imputations, 2, 10_000, whole=True)
    check_number("random_state", settings.random_state, 0, whole=True)
    return Strategy(settings.impute, names, int(settings.n_imputations), int(settings.random_state))


def has_gaps(trial: Trial) -> bool:
    """Whether a score, or the outcome's prediction, lacks a value that can be imputed."""
    follow_up = trial.follow_up(trial.values)
    going = slice(None) if follow_up is None else follow_up.measurable
    names = set() if trial.of_study is None else trial.of_study.surrogates.keys() - trial.timed
    gaps = [imputable(trial), *(np.isnan(trial.values[name][going]) for name in names)]
    return any(each.any() for each in gaps)


def completed_tables(trial: Trial, strategy: Strategy) -> list[Subjects]:
    """The trial's subjects, once for each imputation. Table k depends only on the seed and k."""
    if trial.design.cluster:
        raise TreesurrError(
            "Imputation treats subjects as independent, so with clusters its intervals would be "
            "too narrow. Leave out one of the two; if subjects were randomized within sites, name "
            "the site under strata."
        )
    imputer, tables = _Imputer(trial, strategy), []
    for number in range(strategy.n_imputations):
        progress.report("Imputing", number / strategy.n_imputations)
        tables.append(imputer.table(np.random.default_rng([strategy.seed, number])))
    return tables


class _Imputer:
    """Fills in the gates' answers in order, and then the measurements of those who pass."""

    def __init__(self, trial: Trial, strategy: Strategy) -> None:
        self.trial, self.reference = trial, strategy.name != "mar"
        self.jump = strategy.name == "jump"
        given = [trial.baseline]
        for name in trial.plan.subgroups:
            groups = Groups.read([trial.rows], [name])
            given.append(np.eye(len(groups.labels))[groups.numbers])
        self.auxiliary: Columns = {}
        read = {normalized(name) for name in trial.values}
        others = [name for name in strategy.auxiliary if normalized(name) not in read]
        for covariate in learn_covariates([trial.rows], others, {}, ()):
            block, missing = covariate.encode(trial.rows)
            column = np.where(missing, np.nan, block[:, 0])
            for arm in trial.arms:
                if missing[trial.arms[arm]].all():
                    raise _too_few(covariate.variable.name, arm, 0)
            if covariate.categories is None:
                self.auxiliary[covariate.variable.name] = column
            else:
                given.append(block)
        self.given = np.hstack(given)
        seen, gates = trial.seen(trial.values), {gate.variable for gate in trial.rule.gates}
        self.times = {name: seen[name] for name in seen if name in trial.timed}
        self.measurements = [name for name in seen if name not in trial.timed | gates]

    def table(self, rng: np.random.Generator) -> Subjects:
        trial, rule = self.trial, self.trial.rule
        values, going = dict(trial.values), np.ones(len(trial.rows), dtype=bool)
        for gate in rule.gates:
            if gate.variable not in trial.timed:
                values |= self._filled([gate.variable], going, [gate.variable], rng)
            going &= at_landmark(values, rule.event_times)[gate.variable] == 0
        follow_up = trial.follow_up(values)
        going = going if follow_up is None else follow_up.measurable
        values |= self._filled(self.measurements, going, (), rng)
        # A tree may score everyone although a variable that few are asked for is too sparse.
        if (unscored := going & np.isnan(trial.scores(values))).any():
            needed = [variable.name for variable in rule.variables]
            for arm, rows in trial.arms.items():
                for name in needed:
                    if name not in trial.timed and np.isnan(values[name][unscored & rows]).any():
                        self._check(name, trial.values[name], going, arm)
        return trial.subjects(values)

    def _filled(
        self, names: Sequence[str], among: Flags, needed: Iterable[str], rng: np.random.Generator
    ) -> Columns:
        """The named columns, completed `among` these subjects.

        One with too few values is refused if it is `needed`, and otherwise left as it is.
        """
        known = {name: self.trial.values[name] for name in (*names, *self.measurements)}
        known |= self.auxiliary
        filled = {name: known[name].copy() for name in names}
        arms = {arm: among & rows for arm, rows in self.trial.arms.items()}
        lacking = [arm for arm in arms if any(np.isnan(known[n][arms[arm]]).any() for n in names)]
        for arm in lacking:
            for name in (*needed, *self.auxiliary):
                self._check(name, known[name], among, arm)
        # Arms that share a model share one draw of its parameters, whose error then cancels.
        for sharing in [lacking] if self.reference else [[arm] for arm in lacking]:
            usable = {
                name: [arm for arm in sharing if not self._shortage(known[name], among, arm)]
                for name in known
            }
            columns = {name: known[name] for name in known if usable[name]}
            own = np.any([arms[arm] for arm in sharing], axis=0)
            donors = among & ~self.trial.treated if self.reference else own
            if not columns or donors.sum() < FEWEST_OBSERVED:
                continue
            for name, drawn in self._drawn(columns, own | donors, donors, rng).items():
                for arm in usable[name] if name in filled else ():
                    gaps = arms[arm] & np.isnan(known[name])
                    filled[name][gaps] = drawn[gaps]
        return filled

    def _drawn(
        self, columns: Columns, rows: Flags, donors: Flags, rng: np.random.Generator
    ) -> Columns:
        """The columns with a draw in each gap of these `rows`, from the model of the `donors`."""
        table, treated = np.column_stack([*columns.values()]), self.trial.treated[rows]
        times = [time for time in self.times.values() if not np.isnan(time[rows]).any()]
        values, given = table[rows], np.column_stack([self.given, *times])[rows]
        if self.jump:
            values = without_effect(values, given, treated, rng)
        table[rows] = completed(values, given, rng, donors=donors[rows])
        return dict(zip(columns, table.T, strict=True))

    def _shortage(self, column: Floats, among: Flags, arm: str) -> tuple[str, int] | None:
        """The arm, if any, with too few values for the column to be imputed in `arm`."""
        arms = self.trial.arms
        sources = [arm, list(arms)[1]] if self.reference else [arm]
        if any(np.isnan(column[among & arms[source]]).any() for source in sources):
            for source in sources:
                if (observed := np.isfinite(column[among & arms[source]]).sum()) < FEWEST_OBSERVED:
                    return source, int(observed)
        return None

    def _check(self, name: str, column: Floats, among: Flags, arm: str) -> None:
        if shortage := self._shortage(column, among, arm):
            raise _too_few(name, *shortage)


def _too_few(name: str, arm: str, observed: int) -> TreesurrError:
    found = f"has only {counted(observed, 'observed value')}" if observed else "is wholly missing"
    return TreesurrError(
        f'Column "{name}" {found} in arm "{arm}", and imputing it needs at least '
        f"{FEWEST_OBSERVED} observed values there. Check the column; if it is auxiliary, leave it "
        "out."
    )


# --------------------------------------------------------------------------------------------------
# How much worse the treated arm's imputed scores could be before the finding is lost.
# --------------------------------------------------------------------------------------------------

N_SHIFTS = 61
# The curve runs this far each way, in standard deviations of the score, if there is no point.
REACH = 1.0


def tipping(
    tables: Sequence[Subjects], found: Sequence[Estimate], imputed: Flags, confidence: float
) -> tuple[float | None, pd.DataFrame]:
    """The tipping point, and the analysis at each of a range of shifts around it.

    `found` holds each table's analysis, and `imputed` marks the subjects whose scores are shifted.
    There is no point if the effect is not significant to begin with.
    """
    # In each table the effect is linear in the shift and its variance quadratic, so three
    # analyses give them at every shift. The degrees of freedom are kept.
    unit = float(np.nanstd(tables[0].score))
    sides = [
        [table.effect(table.score + shift * imputed[table.row]) for table in tables]
        for shift in (-unit, unit)
    ]
    three = sides[0], found, sides[1]
    lines = np.polyfit([-1, 0, 1], [[each.effect for each in lot] for lot in three], 1)
    curves = np.polyfit([-1, 0, 1], [[each.std_error**2 for each in lot] for lot in three], 2)

    def at(shift: float) -> Estimate:
        effects, errors = np.polyval(lines, shift / unit), np.polyval(curves, shift / unit) ** 0.5
        return pooled([*map(Estimate, effects, errors, [each.df for each in found])])

    def margin(shift: float) -> float:
        return at(shift).p_value - (1 - confidence)

    point, shifts = None, np.linspace(-REACH * unit, REACH * unit, N_SHIFTS)
    slope, effect = lines.mean(axis=1)
    if margin(0) < 0 and slope:
        point = float(brentq(margin, 0, -unit * effect / slope, xtol=1e-12 * unit))
        far = np.sign(point) * max(1.5 * abs(point), REACH * unit / 2)
        shifts = np.sort(np.linspace(-0.2, 1, N_SHIFTS).round(2) * far) + 0.0
    rows = [
        (shift, each.effect, *each.at(confidence).ci, each.p_value)
        for shift, each in zip(shifts, map(at, shifts), strict=True)
    ]
    return point, pd.DataFrame(rows, columns=["shift", "effect", "low", "high", "p_value"])
