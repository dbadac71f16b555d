"""How often the checks on a study's data speak, where they should and should not.

python examples/validation/data_check_alarms.py [REPLICATIONS [CHECK]]
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd

import treesurr as ts
from treesurr.endpoint.checks import likely_codes
from treesurr.errors import TreesurrError, collecting
from treesurr.study.data_checks import FALSE_ALARM_RATE, balance_test, dominating
from treesurr.study.identifiers import check_different_people

Random = np.random.Generator
ANY_COHORT = ts.simulate(n=200).study.cohort  # for the fields that the test does not read


def imbalance(rng: Random, n: int, shares: tuple[float, float]) -> bool:
    """Two pooled trials, with skewed, heavy-tailed and rare covariates and 20 sites."""
    source, site = np.arange(n) % 2, rng.integers(0, 20, n)
    others = [rng.lognormal(0, 2, n), rng.standard_cauchy(n), rng.random(n) < 0.03]
    X = np.column_stack([source, *others, site[:, None] == np.arange(20)])
    arm = (rng.random(n) < np.take(shares, source)).astype(float)
    cohort = replace(ANY_COHORT.take(np.zeros(n, dtype=int)), covariates=X, treatment=arm)
    return balance_test(cohort)[0] < FALSE_ALARM_RATE


def repeated(rng: Random, n: int, visits: int, decimals: int, numbered: bool) -> bool:
    """Rounded ages and outcomes, and sites with effects of their own, randomized whole or not."""
    site, age = rng.integers(0, 25, n), rng.integers(20, 80, n)
    arm = site % 2 if rng.random() < 0.5 else rng.integers(0, 2, n)
    y = (arm + age / 20 + rng.normal(size=25)[site] + rng.normal(size=n)).round(decimals)
    people = pd.DataFrame({"arm": arm, "age": age, "site": site, "y": y, "s": 0})
    table = pd.concat([people.assign(number=range(n)) if numbered else people] * visits)
    roles = {"treatment": "arm", "outcome": "y", "covariates": ["age"], "surrogates": ["s"]}
    try:
        with collecting() as cautions:
            check_different_people(table, **roles, vouched=False)
    except TreesurrError:
        return True
    return bool(cautions)


def coded(rng: Random, n: int) -> bool:
    """Whole numbers with a long tail, of any size, and no code."""
    return bool(likely_codes(rng.lognormal(rng.uniform(0, 6), 1, n).round()))


COLUMNS = {
    "normal, mean 5 and sd 1": lambda rng, n: rng.normal(5, 1, n),
    "lognormal costs, σ = 1": lambda rng, n: rng.lognormal(7, 1, n),
    "lognormal costs, σ = 2": lambda rng, n: rng.lognormal(7, 2, n),
    "earnings, 40% zero": lambda rng, n: rng.lognormal(9, 1, n) * (rng.random(n) > 0.4),
    "earnings, 80% zero": lambda rng, n: rng.lognormal(9, 1, n) * (rng.random(n) > 0.8),
    "overdispersed counts": lambda rng, n: 1.0 * rng.negative_binomial(0.5, 0.2, n),
    "Pareto, index 1.5": lambda rng, n: rng.pareto(1.5, n),
}


def dominated(rng: Random, column: str, n: int, factor: float) -> bool:
    """Whether any value is named or, if one that is not 0 is multiplied, whether that one is."""
    values = COLUMNS[column](rng, n)
    if factor == 1:
        return bool(dominating(values))
    slip = rng.choice(np.flatnonzero(values))
    values[slip] *= factor
    return slip in dominating(values)


SETTINGS = {
    "randomized 1:1, 60 subjects": (imbalance, 60, (0.5, 0.5)),
    "randomized 1:1, 400": (imbalance, 400, (0.5, 0.5)),
    "randomized 9:1, 400": (imbalance, 400, (0.9, 0.9)),
    "randomized 3:1, 2,000": (imbalance, 2000, (0.75, 0.75)),
    "pooled 1:1 and 3:1, 400": (imbalance, 400, (0.5, 0.75)),
    "different people, whole outcomes, 100": (repeated, 100, 1, 0, False),
    "different people, whole outcomes, 1,000": (repeated, 1000, 1, 0, False),
    "100 people twice, numbered, whole outcomes": (repeated, 100, 2, 0, True),
    "100 people twice, unnumbered, one decimal": (repeated, 100, 2, 1, False),
    "100 people twice, unnumbered, whole outcomes": (repeated, 100, 2, 0, False),
    "skewed counts without a code, 50": (coded, 50),
    "skewed counts without a code, 1,000": (coded, 1000),
    **{
        f"{column}, {n:,}, {kind}": (dominated, column, n, factor)
        for column in COLUMNS
        for kind, factor in (("no slip", 1), ("one × 1,000", 1000))
        for n in (100, 1000)
    },
}

if __name__ == "__main__":
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
    for name, (check, *arguments) in SETTINGS.items():
        if sys.argv[2:] not in ([], [check.__name__]):
            continue
        rng = np.random.default_rng(2026)
        rate = np.mean([check(rng, *arguments) for _ in range(replications)])
        error = np.sqrt(rate * (1 - rate) / replications)
        print(f"{name:<46}{rate:8.2%} ± {error:.2%}", flush=True)
