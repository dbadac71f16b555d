"""Which measurements will do: a shortlist of rules, judged with the choice cross-fitted too."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from operator import attrgetter, methodcaller
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from treesurr import progress
from treesurr.arrays import Floats
from treesurr.endpoint.endpoint import Endpoint, rule_blocks
from treesurr.endpoint.language import rule_lines
from treesurr.errors import check_number, collecting, pass_on
from treesurr.evaluation.comparison import by_name
from treesurr.evaluation.comparison_result import interval_columns, measure_of, relative_size
from treesurr.evaluation.cross_fit import HeldOut, replicate, score_held_out
from treesurr.evaluation.ranking import Standings
from treesurr.learners.base import as_seed
from treesurr.learners.evidence import held_out_evidence
from treesurr.learners.locking import scores_on
from treesurr.learners.shortlist import MOST_ROWS, Members, Shortlist, Wishes
from treesurr.nuisance.fitted import Shortcuts, nuisances_of
from treesurr.parallel import single_threaded
from treesurr.report.blocks import Block, Heading, Paragraph, caution_blocks, table_of
from treesurr.report.findings import Finding, as_dicts
from treesurr.report.numbers import Interval, plain
from treesurr.report.result import Report
from treesurr.report.text import as_json, harmless
from treesurr.settings import AlternativesSettings, Help, called_with
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study, check_study
from treesurr.tables.columns import defused

# --------------------------------------------------------------------------------------------------
# The result.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Alternative:
    """Some measurements, and the held-out results of the rules that stood for them in the folds.

    Just these measurements were read in `recurs` folds. `captured` and `trial_size` need a
    statistically significant effect on the outcome.
    """

    variables: tuple[str, ...]
    cost: float
    recurs: int
    effect: Interval
    captured: Interval | None
    trial_size: Interval | None

    @property
    def columns(self) -> dict[str, Any]:
        """Its row of a table."""
        figures = (
            interval_columns(k, getattr(self, k)) for k in ("effect", "captured", "trial_size")
        )
        own = {"variables": self.variables, "cost": self.cost, "folds": self.recurs}
        return own | {name: value for each in figures for name, value in each.items()}

    @property
    def cells(self) -> tuple[str, str]:
        """The share shown and the subjects needed; or else the effect alone."""
        if self.captured is None:
            return str(self.effect), ""
        return self.captured.in_percent, relative_size(self.trial_size)


@dataclass(frozen=True, repr=False)
class Alternatives(Report):
    """The result of `alternatives`. Print it, or take its `table`, and save one of its `endpoints`.

    `unlimited` is the rule that may read any measurement. `choice` is the row that looks best on
    each fold's training subjects, judged on the others.
    """

    rows: tuple[Alternative, ...]
    endpoints: list[Endpoint]
    budgets: tuple[Alternative, ...]
    unlimited: Alternative
    choice: Alternative
    method: str
    wishes: tuple[str, ...]
    has_costs: bool
    basis: str
    cautions: tuple[Finding, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each set of `variables`, the cheapest first, with its `rule` as text."""
        rules = ["\n".join(rule_lines(each.rule)) for each in self.endpoints]
        return pd.DataFrame([row.columns for row in self.rows]).assign(rule=rules)

    @property
    def by_cost(self) -> pd.DataFrame:
        """The best rule at each cost, whether or not it is about as good as the best of all."""
        return pd.DataFrame([row.columns for row in self.budgets])

    def kept_in(self, endpoint: Endpoint) -> Endpoint:
        """The endpoint with its row's evidence, if its `variables` were taken from the list."""
        own, listed = endpoint.record, {each.fingerprint: each.record for each in self.endpoints}
        if not own.settings.get("variables") or endpoint.fingerprint not in listed:
            return endpoint
        evidence = (*listed[endpoint.fingerprint].evidence, *own.evidence[1:])
        return _chosen(endpoint, evidence, len(self.rows))

    def to_csv(self) -> str:
        """The `table`, with no name that a spreadsheet would run."""
        table = self.table.assign(variables=[", ".join(row.variables) for row in self.rows])
        table = table.map(lambda cell: defused(cell) if isinstance(cell, str) else cell)
        return table.to_csv(index=False, lineterminator="\n")

    def to_dict(self) -> dict[str, Any]:
        """The tables and the findings, as JSON's types."""
        return as_json(
            {
                "method": self.method,
                "table": self.table.to_dict("records"),
                "by_cost": self.by_cost.to_dict("records"),
                "unlimited": self.unlimited.columns,
                "choice": self.choice.columns,
                "findings": as_dicts(self.cautions),
            }
        )

    def blocks(self) -> list[Block]:
        """The list, what fewer measurements cost, and each row's rule."""
        return [Heading("Why these measurements?", 1), *self.shortlist(), *self.details()]

    def shortlist(self, locked: Endpoint | None = None) -> list[Block]:
        """The list, and the place in it of any `locked` rule."""
        listed = {str(number): row for number, row in enumerate(self.rows, 1)}
        return [
            Paragraph((*self.wishes, self._place_of(locked) if locked else "")),
            self._table("Row", listed, "The smallest sets of measurements that will do."),
            Paragraph(self.basis),
        ]

    def details(self, locked: Endpoint | None = None) -> list[Block]:
        """What fewer measurements cost, and each row's rule but the `locked` one."""
        by_cost = {plain(row.cost): row for row in self.budgets} | {"No limit": self.unlimited}
        figure, subjects = self.choice.cells
        shows = f"share shown is {figure}" if subjects else f"effect is {figure}"
        choice = (
            "If each fold takes the row that looks best on its training subjects, the "
            f"held-out {shows}."
        )
        if self.endpoints[0].record.evidence:
            choice += (
                " A row that is locked carries this evidence or its own, whichever shows less of "
                "the effect."
            )
        first, noun = ("Cost", "cost") if self.has_costs else ("At most", "number of measurements")
        blocks: list[Block] = [
            Paragraph(choice),
            self._table(first, by_cost, f"The best rule at each {noun}, as each fold chose it."),
            *caution_blocks(self.cautions, warned=True),
        ]
        for number, (row, endpoint) in enumerate(zip(self.rows, self.endpoints, strict=True), 1):
            if locked is None or endpoint.fingerprint != locked.fingerprint:
                blocks.append(
                    Paragraph(f"Row {number} of the smallest sets, on {_named(row.variables)}:")
                )
                blocks += rule_blocks(endpoint.rule, endpoint.description, brief=True)
        return blocks

    def _place_of(self, locked: Endpoint) -> str:
        for number, endpoint in enumerate(self.endpoints, 1):
            if endpoint.fingerprint == locked.fingerprint:
                return f"The locked rule is that of row {number}."
        read = _named(each.name for each in locked.rule.variables)
        return f"The locked rule, on {read}, is none of these rules."

    def _table(self, first: str, rows: dict[str, Alternative], caption: str) -> Block:
        figures = ("Share shown", "Subjects needed") if self.choice.captured else ("Effect",)
        priced = self.has_costs and first == "Row"
        lines = [(first, "Measurements", *(["Cost"] if priced else []), "Folds", *figures)]
        for name, row in rows.items():
            cost = [plain(row.cost)] if priced else []
            lines.append(
                (name, _named(row.variables), *cost, str(row.recurs), *row.cells[: len(figures)])
            )
        table = table_of(lines, caption, align="ll")
        return replace(table, widths=(table.widths[0], 26, *table.widths[2:]))


def _named(variables: Iterable[str]) -> str:
    return ", ".join(map(harmless, variables)) or "none"


def _chosen(endpoint: Endpoint, evidence: tuple[Any, ...], n_rows: int) -> Endpoint:
    others = (each for each in endpoint.record.cautions if each.code != "variables-fixed")
    cautions = (*others, Finding.of("chosen-from-list", rows=n_rows))
    record = endpoint.record.model_copy(update={"evidence": evidence, "cautions": cautions})
    return replace(endpoint, record=record)


# --------------------------------------------------------------------------------------------------
# Making the list, and making it again in each fold.
# --------------------------------------------------------------------------------------------------

Picks = dict[str, Callable[[Shortlist], Endpoint]]
CHOICE, UNLIMITED = "choice", "unlimited"


@dataclass(frozen=True, eq=False)
class ListingArguments(AlternativesSettings):
    study: Study
    _: KW_ONLY
    method: Annotated[
        Any, Help('"adjusted-tree", "bound-tree" or "point-table", by name or as a learner.')
    ] = "adjusted-tree"
    n_folds: Annotated[int, Help("The folds of cross-fitting.")] = 5
    n_bootstrap: Annotated[int, Help("Resamples for the 95% confidence intervals.")] = 1000
    random_state: Annotated[int | None, Help("The random seed.")] = 0
    n_jobs: Annotated[int | None, Help("Processes for the folds; −1 is all cores.")] = None


@called_with(ListingArguments)
def alternatives(given: ListingArguments) -> Alternatives:
    """The smallest sets of measurements whose best rule is about as good as the best of all.

    Parameters
    ----------
    $settings
    """
    return Listing(given).judged()


class Listing:
    """The whole study's list, and the `learners` that make it again in each fold."""

    def __init__(self, given: ListingArguments) -> None:
        study, seed = given.study, as_seed(given.random_state)
        check_study(study)
        check_number("n_bootstrap", given.n_bootstrap, 40, 10**6, whole=True)
        check_number("n_folds", given.n_folds, 2, 100, whole=True)
        (learner,) = by_name([given.method], seed).values()
        wishes = Wishes.of(study, learner, given)
        learner = clone(learner).set_params(random_state=as_seed(learner.random_state))
        with collecting(), single_threaded():
            progress.report("Listing the sets of measurements")
            with progress.listening(None):
                whole = Shortlist(study, learner, wishes)
                rows = {f"row {number}": members for number, members in enumerate(whole.rows)}
            budgets = {f"cost {budget}": budget for budget in whole.budgets()}
            picks: Picks = {
                **{name: methodcaller("nearest", members) for name, members in rows.items()},
                **{name: methodcaller("within", budget) for name, budget in budgets.items()},
                CHOICE: methodcaller("favourite"),
                UNLIMITED: attrgetter("unlimited"),
            }
            models = learner.nuisances, getattr(learner, "sampler", "none")
        self.learners = {name: _Pick(learner, wishes, picks, name, *models) for name in picks}
        self._given, self._seed, self._method = given, seed, learner.method
        self._whole, self._rows, self._budgets = whole, rows, budgets

    def judged(self, held: HeldOut | None = None) -> Alternatives:
        """The list with its held-out results. `held` has the learners' scores, if they are made."""
        given, seed, whole, rows = self._given, self._seed, self._whole, self._rows
        study, wishes, budgets = whole.study, whole.wishes, self._budgets
        with collecting(), single_threaded():
            held = held or score_held_out(
                study,
                self.learners,
                n_folds=given.n_folds,
                holdout=None,
                trial=None,
                seed=seed,
                n_jobs=given.n_jobs,
            )
            standings = Standings(held, replicate(held, given.n_bootstrap, seed))
            endpoints = [_with_evidence(whole, row, name, held) for name, row in rows.items()]

        def entry_of(name: str, members: Members) -> Alternative:
            names, entry = tuple(study.surrogates[j] for j in members), standings.entries[name]
            clear = bool(standings.outcome_effect and standings.outcome_effect.excludes_zero)
            required = {study.surrogates[j] for j in wishes.required if name != UNLIMITED}
            return Alternative(
                variables=names,
                cost=wishes.cost(members),
                recurs=sum(read | required == {*names} for read in standings.read[name]),
                effect=entry.effect,
                captured=standings.share_captured(name) if clear else None,
                trial_size=entry.trial_size if clear else None,
            )

        cautions = _cautions(whole, endpoints)
        pass_on(*cautions)
        return Alternatives(
            rows=tuple(entry_of(name, members) for name, members in rows.items()),
            endpoints=endpoints,
            budgets=tuple(
                replace(entry_of(name, whole.best_set(cost)), cost=cost)
                for name, cost in budgets.items()
            ),
            unlimited=entry_of(UNLIMITED, whole.read_by(whole.unlimited)),
            choice=entry_of(CHOICE, whole.read_by(whole.favourite())),
            method=self._method,
            wishes=_in_words(whole, self._method),
            has_costs=wishes.costs is not None,
            basis=_basis(study, standings),
            cautions=tuple(cautions),
        )


class _Pick(BaseEstimator):
    """Stands for a learner in a fold: it makes the list from the training subjects, and takes one.

    `nuisances` and `sampler` are the learner's, from which the folds' shortcuts are chosen.
    """

    def __init__(
        self, learner: Any, wishes: Wishes, picks: Picks, name: str, nuisances: Any, sampler: Any
    ) -> None:
        self.learner, self.wishes, self.picks, self.name = learner, wishes, picks, name
        self.nuisances, self.sampler = nuisances, sampler

    def __sklearn_clone__(self) -> Self:
        return copy(self)  # A fit changes none of its parameters.

    def fit(self, part: Study, *, shortcuts: Shortcuts | None, cross_fit: bool) -> Self:
        def all_picks() -> dict[str, Endpoint]:
            own = Shortlist(part, self.learner, self.wishes, shortcuts)
            return {name: pick(own) for name, pick in self.picks.items()}

        fitted = nuisances_of(part, self.nuisances, self.learner.random_state, shortcuts)
        self.endpoint_ = fitted.once(("alternatives",), all_picks)[self.name]
        return self

    def judged_on(self, part: Study, held: Cohort) -> tuple[Endpoint, Floats]:
        return self.endpoint_, scores_on(self.endpoint_.rule, part, held)


def _with_evidence(whole: Shortlist, row: Members, name: str, held: HeldOut) -> Endpoint:
    """The row's endpoint, with its own cross-fit or that of the choice, whichever shows less."""
    endpoint = whole.endpoint(whole.rows[row])
    evidence = endpoint.record.evidence
    if evidence and held.outcome_seen:
        columns = held.of([name, CHOICE]).scores.T
        found = [e for s in columns if (e := held_out_evidence(whole.study, held.cohort, s))]
        if found:
            direction = np.sign(found[0].effects.score + found[0].effects.missed)
            evidence = (min(found, key=lambda each: direction * each.effects.score),)
    return _chosen(endpoint, evidence, len(whole.rows))


def _cautions(whole: Shortlist, endpoints: list[Endpoint]) -> list[Finding]:
    cautions = [] if whole.useful else [Finding.of("no-set-beyond-chance")]
    for j in whole.wishes.required:
        rows = [str(k) for k, each in enumerate(endpoints, 1) if j not in whole.read_by(each)]
        if rows:
            column = whole.study.surrogates[j]
            cautions.append(Finding.of("required-not-read", rows=rows, column=column))
    for number, endpoint in enumerate(endpoints, 1):
        own = (each for each in endpoint.record.cautions if each.code == "decoys-named")
        cautions += [each.within(f"Row {number}") for each in own]
    return cautions


def _in_words(whole: Shortlist, method: str) -> tuple[str, ...]:
    """What the rows are."""
    wishes = whole.wishes
    required, forbidden, decoys = (
        ", ".join(harmless(whole.study.surrogates[j]) for j in members)
        for members in (wishes.required, wishes.forbidden, whole.decoys)
    )
    return (
        f"Each row is a set of measurements with which the method {method} explains nearly as "
        "much of the outcome's variance as with the best set: it loses at most "
        f"{plain(100 * wishes.tolerance, 3)}% of that, or no more than chance could account for. "
        "Nor does it show much less of the effect. No measurement can be dropped from a set.",
        f"No set has more than {wishes.max_variables}." if wishes.max_variables else "",
        f"Required: {required}." if required else "",
        f"Forbidden: {forbidden}." if forbidden else "",
        f"Left out, as likely decoys: {decoys}." if decoys else "",
        "A measurement without a stated cost counts as 1." if wishes.costs else "",
        f"These are the first {MOST_ROWS} of {len(whole.sets):,} such sets."
        if len(whole.sets) > MOST_ROWS
        else "",
    )


def _basis(study: Study, standings: Standings) -> str:
    """How the figures were estimated."""
    survival = study.survival
    competing = bool(survival and survival.outcome.competing)
    scale = survival.scale if survival else None
    measure = measure_of(study.column(study.outcome), scale, competing)
    truth = standings.outcome_effect
    why = f"is not statistically significant, at {truth}" if truth else "cannot be estimated"
    figures = (
        "The share shown is the effect on the score over that on the outcome, and the subjects "
        "needed are relative to a trial on the outcome."
        if truth and truth.excludes_zero
        else f"The effects on the score are treated minus control in {measure}. No share is given, "
        f"because the effect on the outcome {why}."
    )
    return (
        f"The figures come from {standings.design}, with 95% confidence intervals. Each fold makes "
        'its own list, whose nearest row is judged; "Folds" counts those in which that rule read '
        f"just these measurements. {figures}"
    )
