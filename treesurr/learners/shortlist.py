"""The smallest sets of measurements whose best rule fits about as well as the best of all."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, combinations
from typing import Any, Self

import numpy as np
from scipy import stats
from sklearn.base import clone

from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, check_number, collecting, listing
from treesurr.estimation.estimator import NotEstimable
from treesurr.learners.base import as_seed
from treesurr.learners.evidence import judged_subjects, own_evidence
from treesurr.learners.locking import scores_on
from treesurr.learners.matching import SLIGHT, outcome_sensitivity
from treesurr.learners.point_table import item_penalty
from treesurr.learners.tuning import Rating, by_surrogate, positions_of
from treesurr.nuisance.basis import design_effects
from treesurr.nuisance.fitted import Shortcuts, nuisances_of
from treesurr.settings import AlternativesSettings
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

# Surrogates' positions, in order.
Members = tuple[int, ...]

# Every set of up to this many measurements is rated, or of fewer if the sets would be too many.
USUAL_SIZE, USUAL_SETS, MOST_SETS = 4, 10_000, 300_000
MOST_ROWS, MOST_BUDGETS = 8, 5
# A measurement is idle if it adds less than this share of the best fit, or than chance would.
IDLE = 0.01
# A set is passed over if it loses this share of the effect that the best set shows.
MATERIAL = 0.1
# A likely decoy stays on offer if it has this correlation with another measurement.
NEAR_COPY = 0.95
# With this correlation, one that the outcome model ignores may take the place of one that it needs.
STAND_IN = 0.7


@dataclass(frozen=True)
class Wishes:
    """The settings, checked against a study. `costs` is None if each measurement costs 1."""

    required: Members
    forbidden: Members
    costs: tuple[float, ...] | None
    max_variables: int | None
    tolerance: float

    @classmethod
    def of(cls, study: Study, learner: Any, given: AlternativesSettings) -> Self:
        """From `given`, with the learner's own `max_variables` unless that has another."""
        if not hasattr(learner, "rating"):
            raise TreesurrError(
                "Alternatives can be listed for adjusted-tree, bound-tree or point-table; got "
                f'"{learner.method}".'
            )
        required = positions_of(study, "require", given.require)
        forbidden = positions_of(study, "forbid", given.forbid)
        if both := [study.surrogates[j] for j in required if j in forbidden]:
            raise TreesurrError(f"require and forbid both name {listing(both)}. Keep one.")
        if len(forbidden) == len(study.surrogates):
            raise TreesurrError("forbid names every surrogate. Leave at least one.")
        most = learner.max_variables if given.max_variables is None else given.max_variables
        if most is not None:
            check_number("max_variables", most, max(len(required), 1), whole=True)
        check_number("tolerance", given.tolerance, 0, 1)
        stated = by_surrogate(study, "costs", given.costs, "a number")
        for j, cost in stated.items():
            check_number(f'The cost of "{study.surrogates[j]}"', cost, 0)
        costs = tuple(float(stated.get(j, 1)) for j in range(len(study.surrogates)))
        return cls(required, forbidden, costs if stated else None, most, given.tolerance)

    def cost(self, members: Members) -> float:
        """What these measurements cost together."""
        return round(sum(self.costs[j] for j in members), 9) if self.costs else len(members)


class Shortlist:
    """The sets that one study, or one fold's training subjects, would offer.

    Attributes
    ----------
    unlimited : the endpoint that the learner gives when it may read any surrogates.
    fits : for each set that was rated, the variance of the labels that its best rule explains.
    """

    def __init__(
        self, study: Study, learner: Any, wishes: Wishes, shortcuts: Shortcuts | None = None
    ) -> None:
        self.study, self.wishes, self._shortcuts = study, wishes, shortcuts
        self._learner = clone(learner).set_params(max_variables=None, variables=None)
        self._endpoints: dict[Members, Endpoint] = {}
        self.unlimited = self._learned(self._learner)
        seed = as_seed(self.unlimited.record.seed)
        self._fitted = nuisances_of(study, learner.nuisances, seed, shortcuts)
        self.fits = self._rated(self._learner.rating(study, shortcuts))

    def endpoint(self, members: Members) -> Endpoint:
        """The learner's rule on these measurements."""
        if members not in self._endpoints:
            names = [self.study.surrogates[j] for j in members]
            self._endpoints[members] = self._learned(
                clone(self._learner).set_params(variables=names)
            )
        return self._endpoints[members]

    @cached_property
    def sets(self) -> list[Members]:
        """The minimal sets that are near the best, the cheapest first and then the best fitting.

        A set just short of the bar is listed if it is level with the best of its size.
        """
        useful = self.useful or [min(self.fits, key=lambda each: (len(each), -self.fits[each]))]
        best = self.fits[leader := max(useful, key=self.fits.__getitem__)]
        bar, listed = best - max(self.wishes.tolerance * best, self._chance), list[Members]()
        for size in sorted({*map(len, useful)}):
            near = (s for s in useful if len(s) == size and self.fits[s] >= bar - IDLE * best)
            new = [s for s in near if not any(map({*s}.issuperset, listed))]
            if new and self.fits[top := max(new, key=self.fits.__getitem__)] >= bar:
                new = [s for s in new if self.fits[s] >= min(bar, self.fits[top] - IDLE * best)]
                new = [s for s in new if not any(self._is_stray(j, top) for j in s)]
                listed += self._keeping_the_effect(new, leader)
        return sorted(listed, key=self._order)

    @cached_property
    def rows(self) -> dict[Members, Members]:
        """The first sets, under what their rules need: what is read, and what is required.

        A rule may leave a member of its set unread, and so make another row redundant.
        """
        rows: dict[Members, Members] = {}
        for members in self.sets[:MOST_ROWS]:
            rows.setdefault(self._needs(self.endpoint(members)), members)
        kept = [s for s in rows if not any(other and {*other} < {*s} for other in rows)]
        kept = [s for s in kept if s] or kept
        return {s: rows[s] for s in sorted(kept, key=self.wishes.cost)}

    @cached_property
    def useful(self) -> list[Members]:
        """The sets in which no measurement is idle, unless it is required."""
        fits, least = {(): 0.0} | self.fits, max(IDLE * max(self.fits.values()), self._chance)

        def is_idle(j: int, members: Members) -> bool:
            return fits[members] - fits.get(_without(members, j), math.inf) <= least

        required = self.wishes.required
        return [s for s in self.fits if not any(is_idle(j, s) for j in s if j not in required)]

    def budgets(self) -> list[float]:
        """One, two and three measurements; or with costs, each cost that buys a better fit."""
        cost, fits = self.wishes.cost, self.fits
        if self.wishes.costs is None:
            return [size for size in sorted({*map(len, fits)}) if size <= 3]
        step, reached, found = IDLE * max(fits.values()), -math.inf, []
        for members in sorted(fits, key=self._order):
            if fits[members] > reached + step:
                reached = fits[members]
                found.append(cost(members))
        places = np.linspace(0, len(found) - 1, min(len(found), MOST_BUDGETS)).round()
        return [found[int(place)] for place in places]

    def best_set(self, budget: float) -> Members:
        """The set that fits best at no more than this cost; or else the cheapest."""
        ordered = sorted(self.fits, key=self._order)
        affordable = [s for s in ordered if self.wishes.cost(s) <= budget] or ordered[:1]
        return max(affordable, key=self.fits.__getitem__)

    def within(self, budget: float) -> Endpoint:
        """The rule of the `best_set`."""
        return self.endpoint(self.best_set(budget))

    def nearest(self, members: Members) -> Endpoint:
        """The rule of the row that differs from this set in the fewest measurements."""
        return self.endpoint(self.rows[min(self.rows, key=lambda row: len({*row} ^ {*members}))])

    def favourite(self) -> Endpoint:
        """The rule of the row that needs the fewest subjects, by the look of these subjects."""

        def strength(endpoint: Endpoint) -> float:
            found = own_evidence(self.study, endpoint.rule)
            if found is None or not (effects := found.effects).score_variance > 0:
                return -math.inf
            direction = np.sign(effects.score + effects.missed)
            return float(direction * effects.score / math.sqrt(effects.score_variance))

        endpoints = [*map(self.endpoint, self.rows.values())]
        return max(endpoints, key=strength) if endpoints[1:] else endpoints[0]

    def read_by(self, endpoint: Endpoint) -> Members:
        """The surrogates that a rule reads."""
        return positions_of(self.study, "rule", [each.name for each in endpoint.rule.variables])

    @cached_property
    def decoys(self) -> Members:
        """Those that the learner left out as likely decoys, unless required or a near copy.

        There are none if they would leave nothing to choose from.
        """
        wishes, n_surrogates = self.wishes, len(self.study.surrogates)
        chosen: dict[str, Any] = self.unlimited.record.chosen
        suspects = positions_of(self.study, "decoys", chosen.get("decoys"))
        others = tuple(j for j in range(n_surrogates) if j not in suspects)
        decoys = {j for j in suspects if self._resemblance(j, others) < NEAR_COPY}
        decoys -= {*wishes.required, *wishes.forbidden}
        return tuple(sorted(decoys)) if len(decoys) + len(wishes.forbidden) < n_surrogates else ()

    def _learned(self, learner: Any) -> Endpoint:
        with collecting():  # The endpoint's record keeps its cautions.
            return learner.fit(self.study, shortcuts=self._shortcuts, cross_fit=False).endpoint_

    def _is_stray(self, j: int, top: Members) -> bool:
        """Whether the outcome model all but ignores it, and it resembles none of the `top` set.

        Any measurement that treatment moves is a weak proxy for the others, and adds a little fit.
        """
        if j in top or self._resemblance(j, top) >= STAND_IN:
            return False
        _, moves = self._fitted.once(
            ("sensitivity",), partial(outcome_sensitivity, self.study, self._fitted)
        )
        return bool(moves[j] < SLIGHT * moves.max())

    def _resemblance(self, j: int, others: Members) -> float:
        """The greatest absolute correlation of a surrogate with any of the others."""
        values = self.study.treatment_cohort.surrogates[:, [j, *others]]
        standard = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-150)
        return float(np.abs(standard[:, 0] @ standard[:, 1:]).max(initial=0) / len(values))

    def _keeping_the_effect(self, sets: list[Members], leader: Members) -> list[Members]:
        """Only the first few rules are learned. If one of them fails, the rest are not trusted."""
        first = sorted(sets, key=self._order)[:MOST_ROWS]
        sound = {s for s in first if s == leader or not self._shows_less(s, leader)}
        return sets if len(sound) == len(first) else [s for s in sets if s in sound | {leader}]

    def _shows_less(self, members: Members, leader: Members) -> bool:
        """Whether a set's rule shows materially and significantly less of the effect than another.

        A measurement may add little to the fit, and yet carry much of the effect.
        """
        if (cohort := self._judged) is None:
            return False
        own, best = (
            scores_on(self.endpoint(s).rule, self.study, cohort) for s in (members, leader)
        )
        try:
            lost, whole = design_effects(
                cohort, [best - own, best], randomized=self.study.randomized
            )
        except NotEstimable:
            return False
        return (
            lost.effect * whole.effect > MATERIAL * whole.effect**2 and lost.interval.excludes_zero
        )

    @cached_property
    def _judged(self) -> Cohort | None:
        return judged_subjects(self.study)

    def _needs(self, endpoint: Endpoint) -> Members:
        return tuple(sorted({*self.read_by(endpoint), *self.wishes.required}))

    def _order(self, members: Members) -> tuple[float, float]:
        return self.wishes.cost(members), -self.fits[members]

    @cached_property
    def _chance(self) -> float:
        """The fit that chance alone gives the luckiest idle measurement, one time in twenty."""
        luckiest = stats.chi2.isf(0.05 / len(self.study.surrogates), 1)
        return float(luckiest * item_penalty(self._fitted) / 2)

    def _rated(self, rating: Rating) -> dict[Members, float]:
        """All small sets; and, from the unlimited rule's own, the larger ones on the way down."""

        def rate(sets: list[Members]) -> dict[Members, float]:
            width = max(map(len, sets))
            padded = np.array([members + members[-1:] * (width - len(members)) for members in sets])
            digits = self.study.cohort.numerics.to_digits  # so that no last bit decides an order
            return {s: digits(fit, 9) for s, fit in zip(sets, rating(padded), strict=True)}

        required = self.wishes.required
        settled = {*required, *self.wishes.forbidden, *self.decoys}
        offered = [j for j in range(len(self.study.surrogates)) if j not in settled]
        n_free = self._most_free(len(offered))
        added = chain.from_iterable(combinations(offered, k) for k in range(n_free + 1))
        fits = rate([members for each in added if (members := tuple(sorted(each + required)))])
        members = tuple(j for j in self._needs(self.unlimited) if j in (*offered, *required))
        while self.wishes.max_variables is None and len(members) > len(required) + n_free:
            smaller = [_without(members, j) for j in members if j not in required]
            fits = rate([members, *smaller]) | fits
            members = max(smaller, key=fits.__getitem__)
        return fits

    def _most_free(self, n_offered: int) -> int:
        """The most measurements that a rated set adds to those required."""

        def n_sets(most: int) -> int:
            return sum(math.comb(n_offered, k) for k in range(most + 1))

        n_required, given = len(self.wishes.required), self.wishes.max_variables
        if given is None:
            usual = range(2, USUAL_SIZE - n_required + 1)
            return max((k for k in usual if n_sets(k) <= USUAL_SETS), default=1)
        if (count := n_sets(most := min(given - n_required, n_offered))) > MOST_SETS:
            raise TreesurrError(
                f"There are {count:,} sets of at most {given} measurements, and the limit is "
                f"{MOST_SETS:,}. Lower max_variables, or forbid some measurements."
            )
        return most


def _without(members: Members, j: int) -> Members:
    return tuple(other for other in members if other != j)
