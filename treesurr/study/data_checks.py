"""Checks on a study's data: agreement of cohorts, balance, outliers, late visits and units."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtri, stdtr

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.checks import likely_codes
from treesurr.endpoint.rule import Variable
from treesurr.errors import TreesurrError, caution
from treesurr.report.findings import Finding
from treesurr.study.cohort import Cohort
from treesurr.study.gates import Gating
from treesurr.study.roles import Covariate
from treesurr.study.time_to_event import Survival
from treesurr.tables.columns import (
    as_numbers,
    find_column,
    holds_durations,
    matching_names,
    row_name,
)
from treesurr.tables.units import (
    check_taken_by,
    common_unit,
    in_units,
    stated_unit,
    with_one_clock,
    with_units,
)
from treesurr.tables.words import SECONDS_IN, are_same, time_unit

# --------------------------------------------------------------------------------------------------
# Whether two cohorts can serve each other: alike in range and coding, yet different people.
# --------------------------------------------------------------------------------------------------

MOSTLY_OUTSIDE = 0.25
MANY_SHARED = 0.1


def range_cautions(
    cohort: Cohort, coding: Sequence[Covariate], surrogates: Sequence[str]
) -> list[Finding]:
    """A caution if ĥ would be used far from the values, or categories, that it learns from."""
    learned = cohort.predictors[cohort.has_outcome]
    used = cohort.predictors[cohort.has_treatment & cohort.in_population]
    outside = (used < learned.min(axis=0)) | (used > learned.max(axis=0))
    owners = np.array([c.variable.name for c in coding for _ in range(c.width)] + list(surrogates))
    shares = {name: outside[:, owners == name].any(axis=1).mean() for name in dict.fromkeys(owners)}
    far = [name for name, share in shares.items() if share > MOSTLY_OUTSIDE]
    told = [f"{name} ({shares[name]:.0%})" for name in far]
    return [Finding.of("outcome-sample-unlike", columns=far, shares=told)] if far else []


def look_like_the_same_people(first: Cohort, second: Cohort) -> bool:
    """Whether many rows recur exactly, although such values hardly ever repeat by chance."""
    ours, theirs = (
        pd.util.hash_pandas_object(pd.DataFrame(cohort.predictors), index=False)
        for cohort in (first.take(first.passes), second.take(second.passes))
    )
    by_chance = ours.duplicated(keep=False).mean()
    return bool(by_chance < MANY_SHARED / 5 and theirs.isin(ours).mean() > MANY_SHARED)


# --------------------------------------------------------------------------------------------------
# Whether arms that are said to be randomized look it: the covariates must not predict them.
# --------------------------------------------------------------------------------------------------

FALSE_ALARM_RATE = 0.001
MOST_SUBJECTS = 50_000  # a random sample of this size shows any imbalance that matters
FEWEST_EXPECTED = 3  # in the smaller arm, of those off a column's commonest value


def imbalance_cautions(cohort: Cohort, coding: Sequence[Covariate]) -> list[Finding]:
    """A caution if the covariates predict the arm beyond chance, in the trial population."""
    p_value, by_column = balance_test(cohort)
    if p_value >= FALSE_ALARM_RATE:
        return []
    owners = [covariate.variable.name for covariate in coding for _ in range(covariate.width)]
    clear = max(FALSE_ALARM_RATE, by_column.min())
    names = dict.fromkeys(owners[at] for at in by_column.argsort() if by_column[at] <= clear)
    return [Finding.of("design-imbalance", level=FALSE_ALARM_RATE, covariates=[*names])]


def balance_test(cohort: Cohort) -> tuple[float, Floats]:
    """A p-value for "the arm is independent of X", and one for each column of X alone.

    The arm is regressed on the columns' ranks. The F test of all together finds many slight
    differences, the smallest single p-value one large difference; Bonferroni's rule joins them.
    """
    rows = np.flatnonzero(cohort.has_treatment & cohort.in_population)
    if len(rows) > MOST_SUBJECTS:
        rows = np.random.default_rng(0).choice(rows, MOST_SUBJECTS, replace=False)
    arm, columns, stratum = cohort.treatment[rows], cohort.covariates[rows], cohort.stratum[rows]
    if cohort.clustered:  # A cluster's subjects in one arm count once, at their mean.
        means = pd.DataFrame(columns).groupby([arm, stratum, cohort.cluster[rows]]).mean()
        arm, stratum = (means.index.get_level_values(level).to_numpy() for level in (0, 1))
        columns = means.to_numpy()
    n = len(arm)
    by_column = np.ones(columns.shape[1])
    if n < 2 * FEWEST_EXPECTED or not columns.size:
        return 1.0, by_column
    # The F distribution is too short in the tail for a category of a few subjects.
    unusual = (columns != np.quantile(columns, 0.5, axis=0, method="lower")).sum(axis=0)
    tested = unusual * min(arm.mean(), 1 - arm.mean()) >= FEWEST_EXPECTED
    if not tested.any():
        return 1.0, by_column
    # Arms are compared within strata, which may differ both in allocation and in whom they enrol.
    both = pd.DataFrame(columns[:, tested]).rank().assign(arm=arm)
    by_stratum = both.groupby(stratum)
    centred, n = (both - by_stratum.transform("mean")).to_numpy(), n - by_stratum.ngroups + 1
    lengths = np.linalg.norm(centred, axis=0)
    unit = centred / np.where(lengths > 1e-6, lengths, np.inf)
    ranks, arm = unit[:, :-1], unit[:, -1]
    correlations = arm @ ranks
    by_column[tested] = _f_test(correlations**2, 1, n)
    slopes, _, rank, _ = np.linalg.lstsq(ranks.T @ ranks, correlations, rcond=1e-10)
    together = _f_test(slopes @ correlations, int(rank), n) if 0 < rank < n - 1 else 1.0
    return float(min(1, 2 * together, 2 * tested.sum() * by_column.min())), by_column


def _f_test(r_squared: Floats, n_columns: int, n: int) -> Floats:
    spare = n - 1 - n_columns
    return fdtrc(n_columns, spare, r_squared / n_columns * spare / np.maximum(1 - r_squared, 1e-15))


# --------------------------------------------------------------------------------------------------
# Noticing a value that outweighs the rest of its column, as a data-entry error does.
# --------------------------------------------------------------------------------------------------

MOST_SLIPS = 3  # Looking for a few at once keeps one from hiding another.
LEAST_GAP = 12  # Real liver tests have had one patient ten times as far out as any other.
LEVEL = 0.01
FEWEST_IN_TAIL = 8
LEAST_SLOPE = 0.5  # About a normal distribution's. Tied values would otherwise give a flat tail.


def dominance_cautions(frame: pd.DataFrame, columns: Mapping[str, Floats]) -> list[Finding]:
    """A caution for each dominating value. `columns` are the frame's, NaN where not used.

    It goes into an endpoint's record, so it says where the value is and not what it is.
    """
    return [
        Finding.of(
            "value-dominates",
            column=name,
            row=row_name(find_column(frame, name), position),
            times=float(f"{times:.1g}"),
        )
        for name, values in columns.items()
        for position, times in dominating(values).items()
        if values[position] not in likely_codes(values)
    ]


def numeric_covariates(matrix: Floats, coding: Sequence[Covariate]) -> dict[str, Floats]:
    """The columns of X that are numbers, by name."""
    starts = np.cumsum([0, *(covariate.width for covariate in coding)])
    pairs = zip(coding, starts, strict=False)
    return {each.variable.name: matrix[:, at] for each, at in pairs if each.categories is None}


def dominating(values: Floats) -> dict[int, float]:
    """Each such value's position, and its distance from the median over the largest other one.

    Its squared distance exceeds the others' sum, a wide gap lies between it and them, and their
    tail does not explain it.
    """
    known = values[~np.isnan(values)]
    if len(known) < 2 * FEWEST_IN_TAIL:
        return {}
    distances = np.nan_to_num(np.abs(values - np.median(known)))
    ranked = np.sort(distances[distances > 0])[::-1]
    for count in range(MOST_SLIPS, 0, -1):
        if len(others := ranked[count:]) < FEWEST_IN_TAIL:
            continue
        least = ranked[count - 1]
        outweighs = least >= LEAST_GAP * others[0] and ((others / least) ** 2).sum() < 1
        if outweighs and _chance_of(least, others) < LEVEL:
            far = np.flatnonzero(distances >= least).tolist()
            return {position: float(distances[position] / others[0]) for position in far}
    return {}


def _chance_of(distance: float, others: Floats) -> float:
    """A bound on the chance of so large a maximum, if the `others` have a lognormal tail.

    The tail is the line through the upper half of their logarithms' normal quantile plot.
    """
    n = len(others)
    tail = np.log(others[: max(n // 2, FEWEST_IN_TAIL)])
    quantiles = -ndtri((np.arange(len(tail)) + 1.5) / (n + 1))
    slope = max(np.polyfit(quantiles, tail, 1)[0], LEAST_SLOPE)
    z = quantiles.mean() + (np.log(distance) - tail.mean()) / slope
    return float((n + 1) * stdtr(len(tail) - 2, -z))


# --------------------------------------------------------------------------------------------------
# Nothing from after the landmark may reach the rule: no late visit, and no uncut time.
# --------------------------------------------------------------------------------------------------

OFTEN = 0.02  # the share of a column's values that lie past the landmark
# How many values would exceed their subject's follow-up by chance, for it to be suspect, and
# conclusive, that none does. A few in a hundred of those are allowed as slips in the data.
SUSPECT, CONCLUSIVE, SLIPS = 7, 20, 0.03
_NAME_OF_A_TIME = re.compile(r"time|(day|week|month|year)s?$|(day|week|month)s_to", re.I)


def check_known_by_the_landmark(
    frame: pd.DataFrame, surrogates: Sequence[Variable], gating: Gating, units: Mapping[str, str]
) -> None:
    """Refuse a surrogate or a gate that holds what happened after the landmark."""
    if (survival := gating.survival) is None:
        return
    outcome, numbers = survival.outcome.time, [v.name for v in surrogates if v.kind == "number"]
    follow_up, unit = as_numbers(find_column(frame, outcome)), time_unit(units.get(outcome))
    for name in (*gating.stated, *(variable.name for variable in surrogates)):
        if survival.is_cut(name) or (landmark := _first_used(name, survival)) is None:
            continue
        check_taken_by(frame, name, landmark, outcome, unit)
        own = time_unit(units.get(name))
        if name in numbers and (own or name not in units):
            factor = SECONDS_IN[own] / SECONDS_IN[unit] if own and unit else 1
            _check_no_time(name, factor * as_numbers(find_column(frame, name)), follow_up, landmark)


def _first_used(name: str, survival: Survival) -> float | None:
    """The earliest of the study's landmarks at which the column counts as known."""
    known = survival.measured.get(name, survival.stated_landmark)
    landmarks = (survival.scale.landmark, *survival.landmarks)
    return min((landmark for landmark in landmarks if landmark >= known), default=None)


def _check_no_time(name: str, values: Floats, follow_up: Floats, landmark: float) -> None:
    """A time never exceeds its subject's follow-up, whereas a measurement of that size does."""
    both = ~np.isnan(values + follow_up)
    values, follow_up = values[both], follow_up[both]
    late = int((values > landmark).sum())
    if late <= OFTEN * len(values):
        return
    # A time that is censored equals the follow-up, which a measurement does only by chance.
    ordered = np.sort(follow_up)
    above = np.searchsorted(ordered, values, "left").mean()
    tied = np.searchsorted(ordered, values, "right").mean() - above
    evidence = above + max((values == follow_up).sum() - tied, 0)
    is_suspect = evidence >= SUSPECT or _NAME_OF_A_TIME.search(name)
    if not is_suspect or (values > follow_up).sum() > SLIPS * evidence:
        return
    if evidence < CONCLUSIVE:
        caution("surrogate-like-a-time", column=name, late=late, landmark=landmark)
        return
    raise TreesurrError(
        f'Surrogate "{name}" seems to be a time to an event: it stays within each subject\'s '
        f"follow-up, and {late:,} of its {len(values):,} values are after the landmark, "
        f"{landmark:g}, so the rule would see the future. Declare it under [survival], so that it "
        f'is cut at the landmark: surrogates = {{ "{name}" = {{ blank = "never" }} }} if a blank '
        f'means that the event never happened, or else surrogates = {{ "{name}" = "ITS EVENT '
        'COLUMN" }. If it is no time, state its unit under [units].'
    )


# --------------------------------------------------------------------------------------------------
# A study's columns, each in one unit in all of its tables.
# --------------------------------------------------------------------------------------------------

POOLING = (
    "Convert it to one unit. For times in seconds to weeks, it is enough to give the unit that you "
    "want under [units] in a study file."
)
# The median follow-up, in horizons, from which the two seem to be in different units; and from
# which times in a unit under a day cannot be in the horizon's.
LONG_FOLLOW_UP, ABSURD_FOLLOW_UP = 10, 100
FAR_APART, FEWEST_EVENTS = 4, 10


def in_common_units(
    frames: Sequence[pd.DataFrame],
    given: Mapping[str, str],
    names: Sequence[str],
    survival: Survival | None,
) -> tuple[list[pd.DataFrame], dict[str, str]]:
    """The tables, and the units of the columns `names`: as `given`, or else as the tables say."""
    tables = [_with_spans(frame, survival, given) if survival else frame for frame in frames]
    units = dict(given)
    for name in names:
        if survival and survival.is_cut(name) and name not in survival.times:
            continue  # An event column may be labelled like its time.
        own = {
            place: stated_unit(table, name)
            for place, table in zip(("the data", "the outcome data"), tables, strict=False)
            if not (name in given and _has_spans(table, name))
        }
        unit = common_unit(name, own, POOLING)
        if unit and not are_same(unit, units.setdefault(name, unit)):
            # The user may have converted a DataFrame's column, which keeps its old attrs.
            caution("unit-overruled", column=name, own=unit, unit=units[name])
    tables = [in_units(with_units(table, _of(table, units)), units, "units") for table in tables]
    if survival and (unit := units.get(survival.outcome.time)):
        shared = dict.fromkeys(survival.times, unit)
        tables = [in_units(table, shared, "the outcome's landmark") for table in tables]
        units |= shared
    return tables, units


def _of(table: pd.DataFrame, units: Mapping[str, str]) -> dict[str, str]:
    return {own: unit for name, unit in units.items() for own in matching_names(table, name)}


def _has_spans(table: pd.DataFrame, name: str) -> bool:
    return any(holds_durations(table[own]) for own in matching_names(table, name))


def _with_spans(table: pd.DataFrame, survival: Survival, given: Mapping[str, str]) -> pd.DataFrame:
    """Times in a small unit that is plainly not the horizon's become spans, to be counted anew.

    R picks a difftime's unit from its smallest value, and so picks seconds if any is 0.
    """
    for time in survival.times:
        if (unit := stated_unit(table, time)) not in ("seconds", "minutes", "hours"):
            continue
        (name,), horizon = matching_names(table, time), survival.scale.horizon
        seconds = pd.Series(as_numbers(table[name]), index=table.index) * SECONDS_IN[unit]
        if wanted := time_unit(given.get(time)):
            is_other = wanted != unit and seconds.max() >= horizon * SECONDS_IN[wanted]
        else:
            is_other = seconds.median() > ABSURD_FOLLOW_UP * horizon * SECONDS_IN[unit]
        if is_other:
            others = [other for other in survival.times if other not in (time, *given)]
            table = with_one_clock(table, [time, *others], wanted or "days").copy()
            table[name] = pd.to_timedelta(seconds, unit="s")
    return table


def follow_up_cautions(
    cohort: Cohort, survival: Survival, group: Integers, names: Sequence[str]
) -> list[Finding]:
    """On times that seem to be in another unit than the horizon, or than those of another group.

    A longer study has later times, but only another unit also lowers the rate of events as much.
    """
    scale, column = survival.scale, survival.outcome.time
    table = pd.DataFrame({"time": cohort.time, "event": cohort.event == 1, "group": group}).dropna()
    by_group = table.groupby("group")
    events, longest = by_group["event"].sum(), by_group["time"].max()
    cut_short = longest.between(scale.landmark, 1.25 * scale.landmark)
    judged = events.index[(events >= FEWEST_EVENTS) & ~cut_short]
    late, wait = by_group["time"].quantile(0.9)[judged], (by_group["time"].sum() / events)[judged]
    if len(judged) > 1:
        short, long = late.idxmin(), late.idxmax()
        if min(late[long] / late[short], wait[long] / wait[short]) > FAR_APART:
            both = {names[int(at)]: round(longest[at]) for at in (short, long)}
            return [Finding.of("follow-up-differs", column=column, longest=both)]
    median, by_horizon = table["time"].median(), table["time"][table["event"]] <= scale.horizon
    if median > LONG_FOLLOW_UP * scale.horizon and by_horizon.mean() < 0.1:
        return [Finding.of("horizon-early", column=column, median=median, horizon=scale.horizon)]
    return []
