"""How many subjects a two-arm trial needs, on the endpoint and on the outcome."""

import math
from bisect import bisect_left
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

from scipy import stats

from treesurr.endpoint.endpoint import Endpoint, check_endpoint
from treesurr.endpoint.survival_text import scale_sentences
from treesurr.endpoint.text import paragraphs
from treesurr.errors import TreesurrError, caution, check_number, holding
from treesurr.figures import plain
from treesurr.findings.finding import Finding, as_dicts
from treesurr.trial.past_trials import Threshold

Spreads: TypeAlias = tuple[float, float]

MOST_SUBJECTS = 10**12
LIKE_A_HAZARD_RATIO = 0.5


@dataclass(frozen=True)
class Design:
    """A trial on one measure. `sd` is (treated, control); `n_per_arm` counts drop-outs too."""

    effect: float
    sd: Spreads
    n_per_arm: int
    power: float


@dataclass(frozen=True)
class Power:
    """A trial on the endpoint beside one on the outcome, which is None if its sd is unknown.

    `target_power` is None when the size was given and the power computed. `notes` say what the
    sizes assume of a rule's gates and of censoring. `threshold_effect` is set if the trial on the
    endpoint is sized to clear it.
    """

    endpoint: Design
    outcome: Design | None
    alpha: float
    dropout: float
    target_power: float | None
    notes: tuple[str, ...] = ()
    threshold_effect: float | None = None
    cautions: tuple[Finding, ...] = ()

    @property
    def n_per_arm(self) -> int:
        """The subjects to enrol in each arm of a trial on the endpoint."""
        return self.endpoint.n_per_arm

    @property
    def power(self) -> float:
        """The power of that trial."""
        return self.endpoint.power

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, ready for JSON."""
        return (
            {"n_per_arm": self.n_per_arm, "power": self.power}
            | asdict(self)
            | {"findings": as_dicts(self.cautions)}
        )

    def __str__(self) -> str:
        lines = [f"{'':10}{'Effect':>10}{'SD treated':>12}{'SD control':>12}{'Per arm':>12}  Power"]
        for name, design in (("Endpoint", self.endpoint), ("Outcome", self.outcome)):
            if design is not None:
                effect, treated, control = (plain(each, 4) for each in (design.effect, *design.sd))
                lines.append(
                    f"{name:9} {effect:>10} {treated:>11} {control:>11}"
                    f"{design.n_per_arm:12,}{design.power:7.1%}"
                )
        notes = [f"Welch's two-sided test at level {plain(self.alpha, 6)}, with equal arms."]
        if self.dropout:
            notes.append(f"The sizes allow for {100 * self.dropout:g}% drop-out.")
        if self.outcome is not None and self.target_power is not None:
            ratio = self.n_per_arm / self.outcome.n_per_arm
            notes.append(f"The endpoint needs {ratio:.2f} times as many subjects as the outcome.")
        notes.append(
            "Any saving holds only if the endpoint captures the effect on the outcome: one that "
            "shows half of it needs about four times the subjects."
        )
        return "\n".join([*lines, "", paragraphs(" ".join([*notes, *self.notes]))])


def power(
    endpoint: Endpoint,
    *,
    effect: float,
    n_per_arm: int | None = None,
    power: float | None = None,
    alpha: float = 0.05,
    outcome_effect: float | None = None,
    dropout: float = 0.0,
    sd: float | None = None,
    outcome_sd: float | None = None,
    clear_threshold: bool = False,
) -> Power:
    """The subjects per arm for a given power, or the power for a given `n_per_arm`.

    Parameters
    ----------
    effect : float
        The difference in mean score to detect, in the outcome's units. For survival it is a
        difference in the chance, or in the restricted mean, and never a hazard ratio.
    n_per_arm, power : optional
        Give one and get the other. With neither, the power is 0.8.
    alpha : float
        The two-sided level of Welch's test.
    outcome_effect : float, optional
        The difference in mean outcome; by default `effect`.
    dropout : float
        The share of enrolled subjects who will give no value, or be censored before a landmark.
    sd, outcome_sd : float, optional
        Standard deviations within an arm, in place of those seen in learning.
    clear_threshold : bool
        Size the trial on the endpoint so that past trials will predict an effect on the outcome.
    """
    with holding() as cautions:
        check_endpoint(endpoint)
        check_number("alpha", alpha, 1e-12, 0.5)
        check_number("dropout", dropout, 0, 0.99)
        outcome_effect = effect if outcome_effect is None else outcome_effect
        for name, value in (("effect", effect), ("outcome_effect", outcome_effect)):
            check_number(name, value, -math.inf)
            _check_possible(endpoint, name, value)
        target = _target(n_per_arm, power, alpha, dropout)

        def design(
            difference: float, spreads: Spreads, threshold: Threshold | None = None
        ) -> Design:
            size = n_per_arm
            if size is None:
                size = subjects_per_arm(
                    difference, spreads, power=target or 0, alpha=alpha, threshold=threshold
                )
                # Rounded first, so that 63 / (1 − 0.3) is 90 and not a hair above.
                size = math.ceil(round(size / (1 - dropout), 6))
            reached = _chance(difference, spreads, size * (1 - dropout), alpha, threshold)
            return Design(float(difference), spreads, int(size), reached)

        arms = endpoint.description.treated, endpoint.description.control
        of_score = _spreads("sd", sd, *(arm.score_sd for arm in arms))
        of_outcome = _spreads("outcome_sd", outcome_sd, *(arm.outcome_sd for arm in arms))
        if of_score is None:
            raise TreesurrError(
                "The score was constant in learning, or its standard deviation was not recorded. "
                "Give one with --sd (sd in Python)."
            )
        if of_outcome is None:
            caution("trial-outcome-sd-unknown")
        threshold = Threshold.of(endpoint, effect) if clear_threshold else None
        on_endpoint = design(effect, of_score, threshold)
        on_outcome = None if of_outcome is None else design(outcome_effect, of_outcome)
        notes = (*([threshold.note] if threshold else []), *_notes(endpoint, outcome_sd))
        bar = threshold.at(0) if threshold else None
    return Power(
        on_endpoint, on_outcome, float(alpha), float(dropout), target, notes, bar, tuple(cautions)
    )


def _check_possible(endpoint: Endpoint, name: str, effect: float) -> None:
    if (scale := endpoint.description.survival) is None:
        return
    if scale.measure == "rmst" and abs(effect) > scale.horizon:
        raise TreesurrError(
            f"{name} is a difference in restricted means, so it cannot exceed the horizon "
            f"({plain(scale.horizon, 6)}); got {plain(effect, 6)}. Give it in the units of the "
            "times."
        )
    if scale.measure == "survival" and abs(effect) >= 1:
        raise TreesurrError(
            f"{name} is a difference between two chances, such as 0.05 for 5 percentage points; "
            f"got {plain(effect, 6)}."
        )
    if scale.measure == "survival" and abs(effect) >= LIKE_A_HAZARD_RATIO:
        caution("trial-like-a-hazard-ratio", name=name, effect=effect, points=100 * effect)


def _notes(endpoint: Endpoint, outcome_sd: float | None) -> tuple[str, ...]:
    notes = scale_sentences(endpoint.rule, endpoint.description)
    if endpoint.rule.gates:
        notes.append("The effect and the standard deviations include those stopped at a gate.")
    if endpoint.description.survival is not None:
        notes.append("Count subjects censored before the landmark as drop-outs.")
        censored = ", with censoring as in the study" * (outcome_sd is None)
        notes.append(
            f"The outcome's trial compares the arms on that same scale{censored}. A log-rank test "
            "may need fewer subjects."
        )
    return tuple(notes)


def welch_power(effect: float, sd: Spreads, n_per_arm: float, *, alpha: float = 0.05) -> float:
    """The power of Welch's two-sided test with equal arms, from the noncentral t distribution."""
    spread = math.hypot(*sd)
    df = (n_per_arm - 1) / sum((each / spread) ** 4 for each in sd)
    # SciPy gives NaN for a huge noncentrality, where the power has long been 1.
    shift = min(abs(effect) / spread * math.sqrt(n_per_arm), 1e4)
    critical = stats.t.isf(alpha / 2, df)
    return min(1.0, float(stats.nct.sf(critical, df, [shift, -shift]).sum()))


def _chance(
    effect: float, sd: Spreads, n_per_arm: float, alpha: float, threshold: Threshold | None
) -> float:
    """Significance and the threshold are bars for one estimate, so the higher decides."""
    significant = welch_power(effect, sd, n_per_arm, alpha=alpha)
    return min(significant, threshold.power(sd, n_per_arm)) if threshold else significant


def subjects_per_arm(
    effect: float,
    sd: Spreads,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    threshold: Threshold | None = None,
) -> int:
    """The fewest subjects in each arm who give this `power`, also to clear any `threshold`."""
    sizes = range(2, MOST_SUBJECTS)
    at = bisect_left(sizes, power, key=lambda size: _chance(effect, sd, size, alpha, threshold))
    if at == len(sizes):
        raise TreesurrError(
            f"No trial can detect an effect of {plain(effect, 6)}. Give the smallest difference "
            "that matters, in the outcome's units."
        )
    return sizes[at]


def _target(
    n_per_arm: int | None, power: float | None, alpha: float, dropout: float
) -> float | None:
    """The power to reach, or None if the size is given."""
    if n_per_arm is None:
        target = 0.8 if power is None else power
        check_number("power", target, alpha, 0.999999)
        return float(target)
    if power is not None:
        raise TreesurrError("Give n_per_arm or power, not both: one is computed from the other.")
    check_number("n_per_arm", n_per_arm, math.ceil(2 / (1 - dropout)), MOST_SUBJECTS, whole=True)
    return None


def _spreads(name: str, given: float | None, *learned: float | None) -> Spreads | None:
    if given is not None:
        check_number(name, given, 1e-300)
        return float(given), float(given)
    treated, control = learned
    if treated is None or control is None or treated == control == 0:
        return None
    return treated, control
