"""Which form to prefer, from paired intervals, in words."""

import math
from collections.abc import Iterable, Sequence
from itertools import permutations

from treesurr.evaluation.comparing.forms import Profile
from treesurr.evaluation.comparing.standings import Standings
from treesurr.figures import plain

# Three pairs of forms are compared in two ways each, so a 95% interval would often find a winner.
LEVEL = 0.99
# Rules that are all but the same can differ significantly, by too little to choose between them.
MARGIN = 0.05
_KIND = f"{LEVEL:.0%} CI"


def preference(standings: Standings, forms: Sequence[Profile]) -> str:
    """One form beats another if it errs less, or errs no more and needs fewer subjects."""
    rivals = [each for each in forms if each.entry.usable]
    if len(rivals) < 2:
        which = f"Only the {rivals[0].noun}" if rivals else "No form"
        return f"{which} was compared and reads a measurement, so there is no choice to make."
    faults = {
        (worse, better): fault
        for worse, better in permutations(rivals, 2)
        if (fault := _fault(standings, worse, better))
    }
    if not faults:
        return (
            f"These data cannot tell {_named(rivals, 'and')} apart: with paired {LEVEL:.0%} "
            f"confidence intervals, none is shown to {_measures(rivals[0])}. That does not show "
            f"that they are equal.{_reservation(rivals)}"
        )
    best = [each for each in rivals if all(worse != each for worse, _ in faults)]
    if not best:
        return f"No form is better in every way: {'; '.join(faults.values())}."
    # One reason for each form that loses, against a preferred form where there is one.
    reasons = {pair[0]: faults[pair] for pair in sorted(faults, key=lambda p: p[1] in best)}
    tied = ", which these data cannot tell apart" * (len(best) > 1)
    why = "; ".join(reasons[each] for each in rivals if each in reasons)
    return f"Prefer {_named(best, 'or')}{tied}: {why}.{_reservation(best)}"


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
    subjects = f", or to need over {MARGIN:.0%} more subjects" * bool(profile.subjects)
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
