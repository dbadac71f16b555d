"""A trial's size, as numbers and as text."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from treesurr.endpoint.display import as_html
from treesurr.endpoint.text import paragraphs
from treesurr.evaluation.tabulating import aligned, as_json
from treesurr.figures import Interval, plain
from treesurr.findings.finding import Finding, as_dicts
from treesurr.findings.verdict import Verdict
from treesurr.trial.sizing import Design, Plan


@dataclass(frozen=True)
class Power:
    """A trial on the endpoint beside one on the outcome, which is None if its sd is unknown.

    Attributes
    ----------
    target_power : float or None
        None when the size was given and the power computed.
    share, at_limits
        If the effect on the score came from that on the outcome: the share shown in learning, and
        the trials at its lower and upper limit. No trial suffices at a limit of 0 or less.
    forecast_power : float or None
        The chance that the forecast's interval will lie wholly on the expected side of 0, or of the
        margin.
    threshold_effect : float or None
        The surrogate threshold effect, if the trial on the endpoint is sized to exceed it.
    """

    endpoint: Design
    outcome: Design | None
    alpha: float
    dropout: float
    target_power: float | None
    notes: tuple[str, ...]
    threshold_effect: float | None
    plan: Plan
    share: Interval | None
    at_limits: tuple[Design | None, ...]
    forecast_power: float | None
    verdict: Verdict | None
    verdict_text: str
    cautions: tuple[Finding, ...]

    @property
    def n_per_arm(self) -> int:
        """The subjects to enrol in each arm of a trial on the endpoint; if unequal, as controls."""
        return self.endpoint.n_per_arm

    @property
    def n_treated(self) -> int:
        """Those to enrol in its treated arm."""
        return self.endpoint.n_treated

    @property
    def n_total(self) -> int:
        """Those to enrol in all."""
        return self.endpoint.n_total

    @property
    def power(self) -> float:
        """The power of that trial."""
        return self.endpoint.power

    @property
    def sequential(self) -> dict[str, dict[str, float]]:
        """The arguments from which R's rpact and gsDesign make it a group-sequential trial."""
        design, ratio = self.endpoint, self.plan.allocation
        sign = math.copysign(1, design.effect + design.margin)
        # The one standard deviation that gives the same standard error for the enrolled subjects.
        pooled = design.std_error / math.sqrt(1 / design.n_treated + 1 / design.n_per_arm)
        rates = {"alpha": self.alpha / 2, "beta": 1 - (self.target_power or design.power)}
        means = {"alternative": sign * design.effect, "thetaH0": -abs(design.margin) + 0.0}
        return {
            "rpact": rates | means | {"stDev": pooled, "allocationRatioPlanned": ratio},
            "gsDesign": rates | {"n.fix": design.n_total},
        }

    def to_dict(self) -> dict[str, Any]:
        """Every attribute, ready for JSON."""
        names = ("n_per_arm", "power", "n_treated", "n_total", "sequential")
        return as_json(
            {name: getattr(self, name) for name in names}
            | asdict(self)
            | {
                "verdict": self.verdict and self.verdict.to_dict(),
                "findings": as_dicts(self.cautions),
            }
        )

    def shown(self) -> list[tuple[str, ...]]:
        """The table in words, headings first."""
        equal = self.plan.allocation == 1
        trials: list[tuple[str, Design | None]] = [("Endpoint", self.endpoint)]
        trials += zip(
            ("  at the lower limit", "  at the upper limit"), self.at_limits, strict=False
        )
        sizes = ("Per arm",) if equal else ("Treated", "Control")
        rows = [("", "Effect", "SD treated", "SD control", *sizes, "Power")]
        for name, design in (*trials, *[("Outcome", self.outcome)] * bool(self.outcome)):
            if design is None:
                rows.append((name, "none", "", "", *["no size"] * len(sizes), ""))
                continue
            figures = (plain(each, 4) for each in (design.effect, *design.sd))
            counts = (f"{n:,}" for n in (design.n_treated, design.n_per_arm)[equal:])
            rows.append((name, *figures, *counts, f"{design.power:.1%}"))
        return rows

    def assumptions(self) -> list[str]:
        """What the sizes assume and promise, in sentences."""
        plan, design = self.plan, self.endpoint
        test = f"Welch's two-sided test at level {plain(self.alpha, 6)}"
        if design.margin:
            test = (
                f"Welch's one-sided test at level {plain(self.alpha / 2, 6)} that the effect on "
                f"the score is {'above' if design.margin > 0 else 'below'} "
                f"{plain(-design.margin, 4)}"
            )
        arms = (
            "equal arms"
            if plan.allocation == 1
            else f"{plan.allocation:g} treated for each control"
        )
        notes = [f"The calculation assumes {test}, with {arms}."]
        if plan.cluster_size > 1:
            treated, control = (
                n // plan.cluster_size for n in (design.n_treated, design.n_per_arm)
            )
            notes.append(
                f"That is {treated:,} treated and {control:,} control clusters of "
                f"{plan.cluster_size:,}, with an intracluster correlation of {plan.icc:g} and a "
                f"design effect of {plan.design_effect:.2f}. Clusters of unequal size need more "
                "subjects."
            )
        if self.dropout:
            notes.append(f"The sizes allow for {100 * self.dropout:g}% drop-out.")
        return [*notes, *self._on_the_saving(), *self.notes]

    def _on_the_saving(self) -> list[str]:
        notes, against = [], any(each.side == "against" for each in self.cautions)
        if against:
            notes.append(
                "The evidence is against this endpoint, so a smaller trial on it is no real saving."
            )
        elif self.outcome is not None and self.target_power is not None:
            ratio = self.n_total / self.outcome.n_total
            notes.append(f"The endpoint needs {ratio:.2f} times as many subjects as the outcome.")
        if self.share:
            notes.append(
                f"In the past study the score showed {self.share.in_percent} of the effect on the "
                "outcome. The sizes assume the same of the new treatment, at that share and at "
                "the limits of its 95% confidence interval."
            )
        elif not against:
            notes.append(
                "Any saving holds only if the endpoint captures the effect on the outcome: one "
                "that shows half of it needs about four times the subjects."
            )
        return notes

    def _repr_html_(self) -> str:
        blocks = self.shown(), " ".join(self.assumptions())
        return as_html(self, *blocks, verdict=self.verdict_text, cautions=self.cautions)

    def __str__(self) -> str:
        blocks = [
            paragraphs(self.verdict_text),
            aligned(self.shown()),
            paragraphs(*self.assumptions()),
        ]
        if self.forecast_power is not None:
            design = self.outcome or self.endpoint
            side = "above" if design.effect + design.margin > 0 else "below"
            bound = "the margin" if design.margin else "0"
            chance = f"The chance that the forecast's interval will lie wholly {side} {bound}"
            blocks.append(paragraphs(f"{chance} is {self.forecast_power:.0%}."))
        looks = (
            f"{package}: " + ", ".join(f"{name} = {plain(x, 6)}" for name, x in given.items())
            for package, given in self.sequential.items()
        )
        return "\n\n".join(
            [
                *blocks,
                paragraphs("For a group-sequential design, pass these arguments to R:", *looks),
            ]
        )
