"""Response rates in a trial, with their difference, ratio and odds ratio under its design."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from treesurr.arrays import Floats
from treesurr.endpoint.response import Response
from treesurr.errors import collecting
from treesurr.estimation.estimator import Estimate, LeastSquares, NotEstimable
from treesurr.estimation.inference import pooled
from treesurr.estimation.permutation import Allocation, all_alike, permutation_test
from treesurr.report.blocks import Block, Paragraph, table_of
from treesurr.report.numbers import Interval, p_figure, plain
from treesurr.trial.data import Subjects, with_its_test

# --------------------------------------------------------------------------------------------------
# The result.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class ResponseRates:
    """Two arms compared by their response rates.

    Attributes
    ----------
    treated, control : float
        The rates, standardized for any covariates and strata.
    difference : Estimate or None
        Treated minus control, with the analysis's own test.
    ratio, odds_ratio : Interval or None
        Treated over control, with the `effect` and its `ci`. Either may reach 0 or infinity.
    method : str
        How those were computed, or why one is None.
    """

    treated: float
    control: float
    difference: Estimate | None
    ratio: Interval | None
    odds_ratio: Interval | None
    method: str

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, in which an infinite ratio or limit is None."""

        def figures(found: Estimate | Interval | None) -> dict[str, Any] | None:
            if found is None:
                return None
            effect, *ci = (x if math.isfinite(x) else None for x in (found.effect, *found.ci))
            tested = {"p_value": found.p_value} if isinstance(found, Estimate) else {}
            return {"effect": effect, "ci": ci} | tested

        contrasts = ("difference", "ratio", "odds_ratio")
        return asdict(self) | {name: figures(getattr(self, name)) for name in contrasts}


def rate_blocks(
    rates: Sequence[tuple[str, ResponseRates]], control: str, confidence: float
) -> list[Block]:
    """A table with a column for each named arm that is compared with the `control`."""

    def shown(found: Estimate | Interval | None, times: int = 1) -> str:
        if found is None:
            return "not estimable"
        figures = (times * x for x in (found.effect, *found.ci))
        return "{} ({} to {})".format(*(plain(x, 3) if x < math.inf else "∞" for x in figures))

    level = f"({100 * confidence:g}% CI)"
    lines: dict[str, Callable[[ResponseRates], str]] = {
        "Response rate": lambda each: f"{each.treated:.1%}",
        f"Response rate, {control}": lambda each: f"{each.control:.1%}",
        f"Difference, percentage points {level}": lambda each: shown(each.difference, 100),
        "p-value": lambda each: p_figure(each.difference.p_value) if each.difference else "-",
        f"Ratio {level}": lambda each: shown(each.ratio),
        f"Odds ratio {level}": lambda each: shown(each.odds_ratio),
    }
    rows = [(label, *(cell(each) for _, each in rates)) for label, cell in lines.items()]
    methods = {each.method: [n for n, e in rates if e.method == each.method] for _, each in rates}
    notes = [f"{', '.join(names)}: {m}" if len(methods) > 1 else m for m, names in methods.items()]
    if len(rates) > 1:
        notes.append("These intervals and p-values are not adjusted for the number of arms.")
    return [table_of([("", *(name for name, _ in rates)), *rows]), Paragraph(tuple(notes))]


# --------------------------------------------------------------------------------------------------
# The rates and their contrasts, under any design.
# --------------------------------------------------------------------------------------------------

FEWEST_IN_A_CELL = 5
NORMAL_DF = 1e9  # as good as infinite, and Rubin's rules can still use it


def without_spread(response: Response | None, tables: Sequence[Subjects]) -> Estimate | None:
    """The effect in a plain trial whose rates are each 0% or 100%; None for any other trial.

    Its standard error is 0, but the permutation test needs none.
    """
    subjects, treated = tables[0], tables[0].treated
    if response is None or len(tables) > 1 or not (subjects.is_simple and subjects.counted.all()):
        return None
    subjects.check()
    arms, two = (
        (subjects.score[treated], subjects.score[~treated]),
        (response.score, response.other),
    )
    if any(map(np.ptp, arms)) or not np.isin(subjects.score, two).all():
        return None
    found = Estimate(float(arms[0][0] - arms[1][0]), 0.0, len(treated) - 2.0)
    if found.effect:
        return permutation_test(Allocation.of(subjects), subjects.score, found)
    step = -response.gap if response.includes(arms[0][0]) else response.gap
    return all_alike(found, step, len(arms[0]), len(arms[1]))


def response_rates(
    response: Response, tables: Sequence[Subjects], confidence: float
) -> ResponseRates:
    """From the trial's subjects: one table, or one for each imputation."""
    tables = [replace(table, score=1.0 * response.includes(table.score)) for table in tables]
    try:
        with collecting():  # The effect on the score has had the same cautions.
            found = without_spread(replace(response, score=1.0, other=0.0), tables)
            found = found or with_its_test(tables, [t.contrast() for t in tables], "")
            difference = found.at(confidence)
    except NotEstimable:  # Only a gate's third score varies within the arms.
        difference = None
    cells = np.array([_cells(table) for table in tables])
    is_plain = tables[0].is_simple and bool(tables[0].counted.all())
    is_sparse = cells.min() < FEWEST_IN_A_CELL or (difference and difference.test != "t")
    is_one_table = all(np.array_equal(table.score, tables[0].score) for table in tables)
    if is_plain and is_sparse and is_one_table:
        return _from_counts(cells[0], difference, confidence)

    fits = [_Standardized(table, corrected=not is_plain) for table in tables]
    rates = np.array([fit.rates for fit in fits])
    if not cells.all() or rates.min() <= 0 or rates.max() >= 1:
        observed = np.mean([_observed(table) for table in tables], axis=0).tolist()
        why = (
            "An arm's rate is at or too near 0% or 100% for this analysis to give ratios. The "
            "rates shown are not adjusted for covariates or strata."
        )
        return ResponseRates(observed[0], observed[1], difference, None, None, why)
    ratio, odds_ratio = (
        _exponentiated(pooled([fit.log_ratio(odds=odds) for fit in fits]).at(confidence))
        for odds in (False, True)
    )
    method = "The ratios have Wald intervals on the log scale."
    if not is_plain:
        method = (
            "The rates are standardized to all subjects by the same regression as the effect, so "
            "the ratios are marginal. Their intervals are by the delta method on the log scale."
        )
    if is_sparse:
        method += " With so few responders or non-responders they are only approximate."
    treated, control = rates.mean(axis=0).tolist()
    return ResponseRates(treated, control, difference, ratio, odds_ratio, method)


def _cells(subjects: Subjects) -> Floats:
    """The counts (2, 2): treated and then control, by responders and then the others."""
    cell = 2 * ~subjects.treated + (subjects.score == 0)
    return np.bincount(cell, subjects.counted, 4).reshape(2, 2).astype(float)


def _observed(subjects: Subjects) -> Floats:
    arm, weights = 1 * ~subjects.treated, subjects.weights
    return np.asarray(np.bincount(arm, weights * subjects.score) / np.bincount(arm, weights))


def _exponentiated(found: Estimate) -> Interval:
    with np.errstate(over="ignore"):
        return Interval(*np.exp([found.effect, *found.ci]).tolist())


class _Standardized:
    """The analysis's regression, written with a coefficient for each arm's rate.

    Covariates and strata are centred, so that coefficient is the mean prediction for all subjects,
    had they been in that arm. Unless `corrected`, the errors are those of a binomial table.
    """

    def __init__(self, subjects: Subjects, *, corrected: bool) -> None:
        self.subjects, self.corrected = subjects, corrected
        self.shares = subjects.weights / subjects.weights.sum()
        strata = subjects.stratum[:, None] == np.unique(subjects.stratum)[1:]
        baseline = np.hstack([subjects.covariates, strata])
        baseline = baseline - self.shares @ baseline
        self.fit = LeastSquares(
            np.column_stack([subjects.treated, ~subjects.treated, baseline]),
            subjects.weights,
            balance=subjects.balance if subjects.averaged and strata.size else None,
            cluster=subjects.cluster,
        )
        self.coefficients = self.fit.coefficients(subjects.score)
        self.rates, self.risk = self.coefficients[:2], baseline @ self.coefficients[2:]

    def log_ratio(self, *, odds: bool) -> Estimate:
        """Of the rates or their odds. The variance includes that of the covariates' means."""
        values = self.rates / (1 - self.rates) if odds else self.rates
        gradient = np.zeros(len(self.coefficients))
        gradient[:2] = [1, -1] / (self.rates * (1 - self.rates) if odds else self.rates)
        found = self.fit.estimate(gradient, self.subjects.score, corrected=self.corrected)
        influence = found.influence + gradient.sum() * self.shares * self.risk
        found = self.subjects.estimate(math.log(values[0] / values[1]), influence, found.df)
        return found if self.corrected else replace(found, df=NORMAL_DF)


# --------------------------------------------------------------------------------------------------
# A 2 × 2 table with a small or empty cell, where Wald's intervals fail.
# --------------------------------------------------------------------------------------------------

REACH = 50.0  # on the log scale; a limit beyond it is 0 or infinite


def _from_counts(cells: Floats, difference: Estimate | None, confidence: float) -> ResponseRates:
    (a, c), (n1, n0), tail = cells[:, 0], cells.sum(axis=1), (1 - confidence) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        estimates = (a / n1) / (c / n0), (a * (n0 - c)) / (c * (n1 - a))

    def by_score_test(log_ratio: float) -> float:
        """Koopman's (1984) chance of a ratio this high, at the restricted maximum likelihood."""
        ratio = math.exp(log_ratio)
        linear = (n1 + c) * ratio + a + n0
        root = math.sqrt(max(linear**2 - 4 * (n1 + n0) * ratio * (a + c), 0))
        p0 = 2 * (a + c) / (linear + root)
        variance = ratio * p0 * ((1 - ratio * p0) / n1 + ratio * (1 - p0) / n0)
        return float(stats.norm.sf((a / n1 - ratio * c / n0) / math.sqrt(max(variance, 1e-300))))

    def by_mid_p(log_odds_ratio: float) -> float:
        """The same for the odds ratio, given the table's margins, with half of the tie."""
        k = np.arange(max(0, a + c - n0), min(n1, a + c) + 1)
        chances = special.softmax(
            stats.hypergeom.logpmf(k, n1 + n0, n1, a + c) + k * log_odds_ratio
        )
        return float(chances @ (np.sign(k - a) + 1) / 2)

    ratio, odds_ratio = (
        Interval(float(value), _limit(test, tail), _limit(test, 1 - tail))
        if 0 < a + c < n1 + n0
        else None
        for value, test in zip(estimates, (by_score_test, by_mid_p), strict=True)
    )
    method = (
        "The table is sparse, so the ratio has Koopman's score interval, and the odds ratio the "
        "exact mid-p interval."
    )
    return ResponseRates(float(a / n1), float(c / n0), difference, ratio, odds_ratio, method)


def _limit(chance: Callable[[float], float], level: float) -> float:
    """The ratio at whose logarithm a rising `chance` reaches this level."""
    if chance(-REACH) >= level:
        return 0.0
    if chance(REACH) <= level:
        return math.inf
    return math.exp(optimize.brentq(lambda x: chance(x) - level, -REACH, REACH))
