"""Tree, point table and formula side by side: the figures by which a user chooses a form."""

from collections import Counter
from dataclasses import dataclass
from statistics import median_high

import numpy as np

from treesurr.endpoint.rule import LinearRule, PointRule, TreeRule
from treesurr.evaluation.comparing.standings import Entry, Standings, twin_of
from treesurr.figures import Interval
from treesurr.learners.decoys import SLIGHT, outcome_sensitivity
from treesurr.nuisance.fitted import nuisances_of
from treesurr.study.study import Study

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


def measurements_that_matter(study: Study, seed: int) -> tuple[str, ...]:
    """The surrogates on which ĥ depends more than slightly, the most important first."""
    _, moves = outcome_sensitivity(study, nuisances_of(study, None, seed))
    ranked = np.argsort(-moves, kind="stable")
    return tuple(study.surrogates[j] for j in ranked if moves[j] > SLIGHT * moves.max())


def representatives(standings: Standings) -> list[str]:
    """A method for each form, chosen by the order of the methods and never by their results.

    It is the first of its form. A tree that is listed before any formula brings its own formula.
    """
    first: dict[str, str] = {}
    for entry in standings.entries.values():
        if entry.plug_in and not entry.reference and entry.form not in first:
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
