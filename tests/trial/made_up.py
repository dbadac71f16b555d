"""Made-up rules with gates, and trials with drop-out or censoring."""

import numpy as np
import pandas as pd

from tests.endpoint.made_up import locked, split
from treesurr.endpoint.rule import EventTime, Gate, Leaf, LinearRule, Term, TreeRule, Variable

LANDMARK = 20
S1, S2 = Variable(name="s1"), Variable(name="s2")
DEATH = EventTime(
    time="days", event=Variable(name="died", kind="yes-no"), events=(1,), landmark=LANDMARK
)
EARLY = {"event_times": [DEATH], "gates": [Gate(variable="died", score=0)]}
RESCUE = {"gates": [Gate(variable="rescued", score=-3)]}


def formula(**ahead):
    terms = [Term(variable="s1", coefficient=1), Term(variable="s2", coefficient=0.5)]
    return locked(LinearRule(variables=[S1, S2], intercept=2, terms=terms, **ahead))


def tree(**ahead):
    """It asks for s2 only if s1 is above 0."""
    root = split("s1", 0, 1, split("s2", 0.5, 2, 4))
    return locked(TreeRule(variables=[S1, S2], tree=root, **ahead))


def alive():
    return locked(TreeRule(variables=(), tree=Leaf(value=1), **EARLY))


def whole(n=400, seed=0):
    """A trial with nothing missing. The frail die sooner and are more often rescued."""
    rng = np.random.default_rng(seed)
    arm, frailty = np.arange(n) % 2, rng.normal(size=n)
    week4 = 0.4 * arm - 0.5 * frailty + rng.normal(size=n)
    s1 = 0.2 * arm + 0.8 * week4 + 0.6 * rng.normal(size=n)
    return pd.DataFrame(
        {
            "arm": arm,
            "frailty": frailty,
            "sex": rng.choice(["F", "M"], n),
            "site": np.arange(n) // 2 % 20,
            "week4": week4,
            "s1": s1,
            "s2": 0.5 * s1 + rng.normal(size=n),
            "rescued": (frailty + rng.normal(size=n) > 0.8 + 0.5 * arm) * 1.0,
            "days": np.ceil(rng.exponential(50 * np.exp(0.5 * arm - frailty))),
            "died": 1,
        }
    )


def with_drop_out(table, seed=1):
    """Treated subjects who did badly at week 4 leave, and a few controls at random."""
    chance = np.where(table.arm == 1, 1 / (1 + np.exp(1.5 * table.week4)), 0.15)
    left = np.random.default_rng(seed).random(len(table)) < chance
    return table.assign(s1=table.s1.mask(left), s2=table.s2.mask(left))


def with_censoring(table, slope=0.0, seed=2):
    """Times are whole days, so many are tied. With a `slope`, the frail are censored sooner."""
    end = np.ceil(np.random.default_rng(seed).exponential(40 * np.exp(-slope * table.frailty)))
    return table.assign(days=np.minimum(table.days, end), died=(table.days <= end) * 1)
