"""The methods' held-out results side by side, and which method and form they favour."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from statistics import median_high, median_low

import numpy as np

from treesurr.arrays import Floats
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.response import response_direction
from treesurr.endpoint.rule import LinearRule, PointRule, TreeRule
from treesurr.errors import listing
from treesurr.evaluation.cross_fit import HeldOut, Replicates, percentiles
from treesurr.learners.baselines import GatesAlone
from treesurr.learners.evidence import held_out_evidence
from treesurr.learners.matching import SLIGHT, outcome_sensitivity
from treesurr.nuisance.fitted import judging_nuisances, nuisances_of
from treesurr.report.findings import Finding
from treesurr.report.numbers import Interval, plain
from treesurr.study.cohort import effective_sample_size
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# The methods' held-out results side by side, and what may be said of them in words.
# --------------------------------------------------------------------------------------------------

# The adjusted tree has no formula of its own. This one is fitted to the effect, as its scores are.
_TWINS = {"adjusted-tree": "sampling-linear"}


@dataclass(frozen=True)
class Entry:
    """One method's results. Those that need the outcome are None if it is not seen with the arm.

    `size` counts leaves, cuts or terms, and `measurements` the columns read, as medians over folds.
    A `reference` shows what early events do alone, and is no rival to an endpoint. A `named` rule
    is no method, and has a table of its own. The results are `optimistic` if the rule was written
    from one that was learned on these data.
    """

    method: str
    form: str
    effect: Interval
    missed: Interval | None
    captured: float | None
    risk: Interval
    model_risk: Interval
    trial_size: Interval | None
    size: int | None
    measurements: int
    reference: bool = False
    named: bool = False
    optimistic: bool = False

    @property
    def plug_in(self) -> bool:
        """Whether it reads the surrogates alone, and so can be an endpoint."""
        return self.form != "index"

    @property
    def usable(self) -> bool:
        """Whether it is an endpoint that varies. A constant's effect is noise between folds."""
        return self.plug_in and self.measurements > 0

    @property
    def candidate(self) -> bool:
        """Whether it is a method that may stand for its form."""
        return self.plug_in and not self.reference and not self.named

    @property
    def rival(self) -> bool:
        """Whether another endpoint is to be measured against it."""
        return self.usable and not self.reference and not (self.named and self.optimistic)


@dataclass(frozen=True)
class Difference:
    """The first method less the second, paired: in the size of the effect missed, and in risk."""

    first: Entry
    second: Entry
    missed: Interval | None
    risk: Interval


class Standings:
    """Held-out scores, estimated and bootstrapped."""

    def __init__(self, held: HeldOut, replicates: Replicates) -> None:
        self.replicates, self._names = replicates, list(held.fits)
        self.design, self.subjects = held.design, len(held.cohort)
        self.effective_subjects = round(effective_sample_size(held.cohort.weight))
        self.randomized = held.randomized
        cross_fitted = all(len(fits) > 1 for fits in held.fits.values())
        self._cross_fit = (held.cohort, held.scores) if cross_fitted else None
        self.shortcuts = held.shortcuts.recorded if held.shortcuts else {}
        self.clusters = len(np.unique(held.cohort.cluster)) if held.cohort.clustered else None
        self.estimator = "difference in means" if held.randomized else "doubly robust estimate"
        if held.randomized and replicates.adjusted:
            self.estimator = f"covariate-adjusted {self.estimator}"
        if held.randomized and (held.cohort.stratum != held.cohort.trial).any():
            self.estimator += " within strata, averaged over subjects"
        self.outcome_effect = percentiles(replicates.effects[:, 0]) if held.outcome_seen else None
        self._directions = {
            name: response_direction(first.record.cautions) if isinstance(first, Endpoint) else None
            for name, (first, *_) in held.fits.items()
        }
        self.entries = {name: self._entry(name, held) for name in self._names}
        self.read = {
            name: [
                {each.name for each in f.rule.variables} for f in fits if isinstance(f, Endpoint)
            ]
            for name, fits in held.fits.items()
        }
        self.gates_alone = next((e for e in self.entries.values() if e.reference), None)

    def kept_in(self, endpoint: Endpoint, method: str, study: Study) -> Endpoint:
        """The endpoint with this cross-fit of its own study in place of optimistic evidence."""
        evidence = endpoint.record.evidence
        if self._cross_fit is None or not evidence or not evidence[0].is_optimistic:
            return endpoint
        if self.entries[method].optimistic:
            return endpoint
        cohort, scores = self._cross_fit
        held = held_out_evidence(study, cohort, scores[:, self._names.index(method)])
        update = {"evidence": (held or evidence[0], *evidence[1:])}
        return replace(endpoint, record=endpoint.record.model_copy(update=update))

    def _entry(self, name: str, held: HeldOut) -> Entry:
        replicates, position, fits = self.replicates, self._names.index(name), held.fits[name]
        on_outcome, on_score = self.replicated(name)
        rules = [fit.rule for fit in fits if isinstance(fit, Endpoint)]
        first = fits[0]
        if isinstance(first, Endpoint):
            measurements = median_low(len(rule.inputs) for rule in rules)
        else:
            measurements = len(first.coding_) + len(first.variables_)
        seen = held.outcome_seen
        origin = first.record.origin if isinstance(first, Endpoint) else None
        return Entry(
            method=name,
            form=rules[0].family if rules else "index",
            effect=percentiles(on_score),
            missed=percentiles(replicates.missed[:, position]) if seen else None,
            captured=float(on_score[0] / on_outcome[0]) if seen and on_outcome[0] else None,
            risk=percentiles(replicates.risks[:, position].clip(0)),
            model_risk=percentiles(replicates.model_risks[:, position].clip(0)),
            trial_size=percentiles(self._trial_sizes(name, measurements)) if seen else None,
            size=median_low(rule.size for rule in rules) if rules else None,
            measurements=measurements,
            reference=isinstance(first, Endpoint) and first.record.method == GatesAlone.method,
            named=name in held.named,
            optimistic=bool(origin and origin.hashes & held.hashes),
        )

    def _trial_sizes(self, method: str, measurements: int) -> Floats:
        """No number of subjects makes up for an effect in the wrong direction, or for none."""
        (on_outcome, on_score), variances = self.replicated(method), self.replicates.variances
        direction = self._directions[method] or 1  # A response may be a fall in the outcome.
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = variances[1 + self._names.index(method)] / variances[0]
            return np.where(
                (direction * on_outcome * on_score > 0) & (measurements > 0),
                spread * (on_outcome / on_score) ** 2,
                np.inf,
            )

    def subjects_ratio(self, first: str, second: str, level: float) -> Interval:
        """The subjects that `first` needs over those that `second` does, on the same resamples."""
        above, below = (self._trial_sizes(m, self.entries[m].measurements) for m in (first, second))
        with np.errstate(divide="ignore", invalid="ignore"):
            return percentiles(np.where(above == below, 1.0, above / below), level)

    def effects_of(self, method: str) -> list[tuple[str, str]]:
        """One method's effect beside the outcome's, as names and values."""
        entry = self.entries[method]
        effects = {
            "Effect on the endpoint": entry.effect,
            "Effect on the outcome": self.outcome_effect,
            "Effect missed": entry.missed,
            "Early events alone": self.gates_alone and self.gates_alone.effect,
        }
        return [(name, str(effect)) for name, effect in effects.items() if effect]

    def added_by_measurements(self, method: str) -> Interval | None:
        """The effect on the endpoint less that of early events alone, on the same resamples."""
        return self.effect_gained(method, self.gates_alone.method) if self.gates_alone else None

    def replicated(self, method: str) -> tuple[Floats, Floats]:
        """The effects on the outcome and on the method's score, as in `Replicates`."""
        return self.replicates.effects[:, 0], self.replicates.effects[
            :, 1 + self._names.index(method)
        ]

    def share_captured(self, method: str) -> Interval:
        """The effect on the score as a share of that on the outcome, which must be significant."""
        return self._as_share(*self.replicated(method))

    def share_gained(self, first: str, second: str) -> Interval:
        """The share that `first` shows less that which `second` does, on the same resamples."""
        (on_outcome, above), (_, below) = self.replicated(first), self.replicated(second)
        return self._as_share(on_outcome, above - below)

    def effect_gained(self, first: str, second: str) -> Interval:
        """The effect on the score of `first` less that on the score of `second`, likewise."""
        return percentiles(self.replicated(first)[1] - self.replicated(second)[1])

    @staticmethod
    def _as_share(on_outcome: Floats, on_score: Floats) -> Interval:
        # In a resample without that effect there is nothing to capture, and no finite share.
        clear = on_outcome * on_outcome[0] > 0
        endless = np.where(on_score == 0, 0.0, np.copysign(np.inf, on_score * on_outcome[0]))
        return percentiles(np.divide(on_score, on_outcome, out=endless, where=clear))

    def difference(self, first: str, second: str, level: float = 0.95) -> Difference:
        """How much worse `first` is than `second`, on the same resamples."""
        i, j = self._names.index(first), self._names.index(second)
        missed, risks = np.abs(self.replicates.missed), self.replicates.risks
        in_missed = percentiles(missed[:, i] - missed[:, j], level) if self.outcome_effect else None
        in_risk = percentiles(risks[:, i] - risks[:, j], level)
        return Difference(self.entries[first], self.entries[second], in_missed, in_risk)

    def tree_against_linear(self) -> list[Difference]:
        """Each tree less the formula of its own kind, or else less the first formula."""
        trees, lines = (
            [e.method for e in self.entries.values() if e.form == form and e.candidate]
            for form in ("tree", "linear")
        )
        pairs = [(tree, twin_of(tree)) for tree in trees if twin_of(tree) in lines]
        return [self.difference(*pair) for pair in pairs or zip(trees[:1], lines[:1], strict=False)]

    def findings(self) -> list[str]:
        """What the data do and do not show."""
        sentences = [self.on_the_outcome()]
        endpoints = [e for e in self.entries.values() if e.plug_in and e.missed and not e.reference]
        off = [entry.method for entry in endpoints if entry.missed and entry.missed.excludes_zero]
        if off:
            sentences.append(
                "The effect on the endpoint differs significantly from the effect on the outcome "
                f"for: {listing(off, 12)}."
            )
        # Named, since the table also has rows that are no endpoints, which this does not cover.
        if rest := [entry.method for entry in endpoints if entry.method not in off]:
            sentences.append(
                "The confidence interval of the effect missed includes 0 for: "
                f"{listing(rest, 12)}. That does not show that nothing is missed: read the "
                "confidence limits."
            )
        if self.gates_alone:
            sentences.append(
                f"Early events alone, with no measurement, show {self.gates_alone.effect}."
            )
        return sentences

    def on_the_outcome(self) -> str:
        """The effect on the outcome, and what cannot be said without one."""
        if self.outcome_effect is None:
            return (
                "Arm and outcome are not known together for enough subjects, so the effect on "
                "the outcome, the effect missed, the proportion captured and the trial size "
                "cannot be estimated. The risk is measured against the outcome model, and so "
                "assumes surrogacy."
            )
        sentence = f"The treatment's effect on the outcome is {self.outcome_effect}."
        if not self.outcome_effect.excludes_zero:
            sentence += (
                " Its confidence interval includes 0, so these data cannot show that an endpoint "
                "captures it, and the proportion captured and the trial size mean little."
            )
        return sentence

    def wrong_way(self) -> list[Entry]:
        """The endpoints whose effect has the opposite sign to a significant effect on the
        outcome."""
        truth = self.outcome_effect
        if truth is None or not truth.excludes_zero:
            return []
        varying = [entry for entry in self.entries.values() if entry.usable]
        return [entry for entry in varying if entry.effect.value * truth.value < 0]

    def cautions_on(self, method: str) -> list[Finding]:
        """What stands against one method's endpoint."""
        entry, truth, cautions = self.entries[method], self.outcome_effect, []
        if entry in self.wrong_way():
            cautions.append(Finding.of("wrong-way-held-out", score=entry.effect, outcome=truth))
        elif entry.missed and entry.missed.excludes_zero:
            cautions.append(
                Finding.of(
                    "effect-misstated", score=entry.effect, outcome=truth, missed=entry.missed
                )
            )
        elif truth and not truth.excludes_zero:
            cautions.append(Finding.of("no-effect-on-outcome", outcome=truth))
        return cautions + self._beaten(method)

    def _beaten(self, method: str) -> list[Finding]:
        rivals = [e.method for e in self.entries.values() if e.rival and e.method != method]
        differences = [self.difference(method, rival) for rival in rivals]
        cautions = []
        for measure in ("missed", "risk"):
            gaps = {d.second.method: getattr(d, measure) for d in differences}
            if better := {name: gap for name, gap in gaps.items() if gap and gap.low > 0}:
                ranked = sorted(better, key=lambda name: -better[name].value)
                cautions.append(
                    Finding.of(
                        "method-beaten",
                        method=method,
                        better=ranked,
                        in_risk=measure == "risk",
                        lead=better[ranked[0]],
                    )
                )
        return cautions

    def standing_of(self, method: str) -> str:
        """How one method ranks among the endpoints, even if no difference is significant."""
        measure = "missed" if self.outcome_effect else "risk"
        endpoints = [e for e in self.entries.values() if e.rival or e.method == method]
        if len(endpoints) == 1:
            return "No other endpoint was compared with it, constant ones aside."
        best = min(endpoints, key=lambda e: (abs(getattr(e, measure).value), e.method != method))
        words = "misses the least of the effect" if self.outcome_effect else "has the lowest risk"
        if best.method == method:
            return (
                f"Of the endpoints compared, {method} {words}, though ranks can change by chance."
            )
        gap = getattr(self.difference(method, best.method), measure)
        verdict = (
            "a statistically significant lead"
            if gap.low > 0
            else "a lead that chance could explain"
        )
        return f"Of the endpoints, {best.method} {words}: it beats {method} by {gap}, {verdict}."


def twin_of(tree: str) -> str:
    """The name of the formula that is fitted as this tree is."""
    return _TWINS.get(tree, tree.replace("tree", "linear"))


# --------------------------------------------------------------------------------------------------
# Tree, point table and formula side by side: the figures by which a user chooses a form.
# --------------------------------------------------------------------------------------------------

FORMS: dict[str, type[TreeRule | PointRule | LinearRule]] = {
    "tree": TreeRule,
    "points": PointRule,
    "linear": LinearRule,
}


@dataclass(frozen=True)
class Profile:
    """One method's held-out figures, and the measurements that matter but that it `ignores`.

    `share` and `subjects` are ratios to the effect on the outcome, and so are None unless that
    effect is statistically significant.
    """

    entry: Entry
    share: Interval | None
    subjects: Interval | None
    ignores: tuple[str, ...]

    @property
    def noun(self) -> str:
        """What a reader calls its form."""
        return FORMS[self.entry.form].noun


def measurements_that_matter(
    study: Study, learners: Iterable[object], seed: int
) -> tuple[str, ...]:
    """The surrogates on which ĥ depends more than slightly, the most important first."""
    _, moves = outcome_sensitivity(study, nuisances_of(study, judging_nuisances(learners), seed))
    ranked = np.argsort(-moves, kind="stable")
    return tuple(study.surrogates[j] for j in ranked if moves[j] > SLIGHT * moves.max())


def representatives(standings: Standings) -> list[str]:
    """A method for each form, chosen by the order of the methods and never by their results.

    It is the first of its form. A tree that is listed before any formula brings its own formula.
    """
    first: dict[str, str] = {}
    for entry in standings.entries.values():
        if entry.candidate and entry.form not in first:
            first[entry.form] = entry.method
            twin = standings.entries.get(twin_of(entry.method))
            if entry.form == "tree" and twin and twin.form == "linear":
                first.setdefault("linear", twin.method)
    return [first[form] for form in FORMS if form in first]


def profile_of(standings: Standings, method: str, matter: tuple[str, ...]) -> Profile:
    """The folds' rules may differ, so it ignores their median number: those most often left out."""
    entry, truth = standings.entries[method], standings.outcome_effect
    unread = [[name for name in matter if name not in read] for read in standings.read[method]]
    times = Counter(name for names in unread for name in names)
    often = sorted(matter, key=lambda name: -times[name])[: median_high(map(len, unread))]
    ignores = tuple(name for name in matter if name in often)
    if truth is None or not truth.excludes_zero:
        return Profile(entry, None, None, ignores)
    return Profile(entry, standings.share_captured(method), entry.trial_size, ignores)


# --------------------------------------------------------------------------------------------------
# Which form to prefer, from paired intervals, in words.
# --------------------------------------------------------------------------------------------------

# Three pairs of forms are compared in two ways each, so a 95% interval would often find a winner.
LEVEL = 0.99
# Rules that are all but the same can differ significantly, by too little to choose between them.
MARGIN = 0.05
_KIND = f"{LEVEL:.0%} CI"


def preference(standings: Standings, forms: Sequence[Profile]) -> Finding:
    """One form beats another if it errs less, or errs no more and needs fewer subjects."""
    rivals = [each for each in forms if each.entry.usable]
    if len(rivals) < 2:
        which = f"Only the {rivals[0].noun}" if rivals else "No form"
        return Finding.of("forms-no-choice", which=which)
    faults = {
        (worse, better): fault
        for worse, better in permutations(rivals, 2)
        if (fault := _fault(standings, worse, better))
    }
    if not faults:
        return Finding.of(
            "forms-alike",
            forms=[each.entry.form for each in rivals],
            named=_named(rivals, "and"),
            level=LEVEL,
            measures=_measures(rivals[0]),
            reservation=_reservation(rivals),
        )
    best = [each for each in rivals if all(worse != each for worse, _ in faults)]
    if not best:
        return Finding.of("forms-mixed", why="; ".join(faults.values()))
    # One reason for each form that loses, against a preferred form where there is one.
    reasons = {pair[0]: faults[pair] for pair in sorted(faults, key=lambda p: p[1] in best)}
    return Finding.of(
        "forms-preferred",
        forms=[each.entry.form for each in best],
        named=_named(best, "or"),
        tied=len(best) > 1,
        why="; ".join(reasons[each] for each in rivals if each in reasons),
        reservation=_reservation(best),
    )


def _fault(standings: Standings, worse: Profile, better: Profile) -> str | None:
    """How one form is worse than another by more than the margin, if it is."""
    first, second = worse.entry.method, better.entry.method
    gap, this, other = standings.difference(first, second, LEVEL), worse.noun, better.noun
    measure = "error in the effect" if gap.missed else "risk against the outcome model"
    lead, slight = gap.missed or gap.risk, MARGIN * abs(standings.replicated(first)[0][0])
    errors_differ = lead.excludes_zero and abs(lead.value) > (slight if gap.missed else slight**2)
    if errors_differ and lead.value > 0:
        return f"the {this}'s {measure} exceeds the {other}'s by {lead.text(_KIND)}"
    if worse.subjects is None or errors_differ:
        return None
    ratio = standings.subjects_ratio(first, second, LEVEL)
    # The interval holds the scores' variances fixed, so its end must clear the margin. Overstating
    # the effect also saves subjects, by its square, and is no merit.
    if ratio.low <= (1 + MARGIN) * max(1, _overstatement(better) / _overstatement(worse)) ** 2:
        return None
    if math.isinf(ratio.value):
        return f"no number of subjects suffices for the {this}"
    value, low, high = ("∞" if math.isinf(x) else plain(x, 3) for x in (ratio.value, *ratio.ci))
    return f"the {this} needs {value} times the subjects of the {other} ({_KIND} {low} to {high})"


def _overstatement(profile: Profile) -> float:
    return profile.share.value if profile.share and profile.share.low > 1 else 1.0


def _measures(profile: Profile) -> str:
    if profile.entry.missed is None:
        return "have a materially greater risk against the outcome model than another"
    subjects = f", or to need over {MARGIN:.0%} more subjects" if profile.subjects else ""
    return f"err by over {MARGIN:.0%} of the effect more than another{subjects}"


def _reservation(best: Sequence[Profile]) -> str:
    """The better form need not be a good one, and the past treatment is not the next."""
    if off := [each for each in best if each.entry.missed and each.entry.missed.excludes_zero]:
        verb = "misstate" if off[1:] else "misstates"
        return f" But {_named(off, 'and')} {verb} the effect on the outcome."
    if blind := [each for each in best if each.ignores]:
        subject = "they ignore" if blind[1:] else "it ignores"
        return f" But {_named(blind, 'and')} could miss a drug that acts through what {subject}."
    return ""


def _named(forms: Iterable[Profile], conjunction: str) -> str:
    *others, last = (f"the {each.noun}" for each in forms)
    return f"{', '.join(others)} {conjunction} {last}" if others else last
