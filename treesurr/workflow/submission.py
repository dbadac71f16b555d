"""What `run` found, on one screen or in full."""

import textwrap
from dataclasses import dataclass
from typing import Any

from treesurr.endpoint import record_text, rule_text, survival_text
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.text import moment, paragraphs
from treesurr.evaluation.comparing.report import Comparison
from treesurr.evaluation.comparing.timing import Timing
from treesurr.evaluation.diagnosing.diagnose import Diagnostics
from treesurr.evaluation.meta.result import MetaAnalysis
from treesurr.findings.finding import as_dicts
from treesurr.findings.verdict import Verdict

_LINE_WIDTH = 100
_MOST_LEAVES_OR_TERMS = 16


@dataclass(frozen=True, repr=False)
class Submission:
    """What `run` found: the locked `endpoint`, the `comparison` and the `diagnostics`.

    `summary` has the `verdict` and the essentials on one screen. Printing gives everything.
    With several trials, `meta` has the evidence across them.
    `landmarks` and `timing` compare the landmarks and sets of measurements that the study names.
    """

    endpoint: Endpoint
    comparison: Comparison
    diagnostics: Diagnostics
    meta: MetaAnalysis | None = None
    landmarks: Timing | None = None
    timing: Timing | None = None

    @property
    def verdict(self) -> Verdict:
        """Whether the data support the endpoint, and why. Its `side` is the answer in a word."""
        return self.diagnostics.verdict

    @property
    def summary(self) -> str:
        """The verdict, the rule, the effects and the cautions."""
        endpoint = self.endpoint
        effects = self.comparison.standings.effects_of(self.diagnostics.held_out.method)
        heading = paragraphs(f"{self.comparison.effects_are}:")
        sections = [
            self._opening(),
            _rule_in_brief(endpoint),
            "\n".join([heading, *(f"  {name:24}{value}" for name, value in effects)]),
            paragraphs(*(f"Caution: {message}" for message in endpoint.record.cautions)),
            f"Fingerprint: {endpoint.fingerprint}",
        ]
        return "\n\n".join(filter(None, sections))

    def to_dict(self) -> dict[str, Any]:
        """All of it, as JSON's types. `findings` are the cautions in the endpoint's record."""
        parts = ("comparison", "diagnostics", "meta", "landmarks", "timing")
        return {
            "fingerprint": self.endpoint.fingerprint,
            "verdict": self.verdict.to_dict(),
            **{name: (part := getattr(self, name)) and part.to_dict() for name in parts},
            "findings": as_dicts(self.endpoint.record.cautions),
        }

    def _opening(self) -> str:
        verdict = self.verdict
        return paragraphs(
            f"{verdict.headline}.", verdict.reasons, *filter(None, [verdict.next_step])
        )

    def __str__(self) -> str:
        standing = self.comparison.standings.standing_of(self.diagnostics.held_out.method)
        sections = [
            self._opening(),
            self.comparison,
            *filter(None, [self.meta, self.landmarks, self.timing]),
            paragraphs(standing, *self.diagnostics.rule_findings()),
            self.endpoint,
        ]
        return "\n\n".join(map(str, sections))

    __repr__ = __str__


def _rule_in_brief(endpoint: Endpoint) -> str:
    """A line for each leaf or term, unless they would crowd out the rest."""
    rule, description = endpoint.rule, endpoint.description
    if rule.branches():
        leaves = rule_text.rule_table(rule, description)
        rows = [("Score", "Conditions" + " (the first line that applies)" * bool(rule.gates))]
        rows += [(leaf.score, _when(leaf, bool(rule.gates))) for leaf in leaves]
        width = max(len(score) for score, _ in rows) + 2
        wrapper = textwrap.TextWrapper(_LINE_WIDTH, subsequent_indent=" " * (width + 4))
        lines = [wrapper.fill(f"{score:>{width}}  {conditions}") for score, conditions in rows]
    else:
        lines = [f"  {line}" for line in rule_text.formula(rule, description)]
        lines += [
            f"  {item.title}: " + "; ".join(f"{points} if {band}" for band, points in item.bands)
            for item in rule_text.item_table(rule, description)
        ]
    if len(rule.branches() or rule.parts) > _MOST_LEAVES_OR_TERMS:
        lines = ["  The rule is too long to show here. It is in the dossier."]
    method = f"Method: {endpoint.record.method} ({rule_text.shape(rule)})"
    scale = survival_text.scale_sentences(rule, description, moment)
    return "\n".join([paragraphs(record_text.heading(description), method, *scale), *lines])


def _when(leaf: rule_text.LeafRow, gated: bool) -> str:
    conditions = " and ".join(leaf.conditions) or "every subject"
    return f"{rule_text.place(leaf.number)}: {conditions}" if gated else conditions
