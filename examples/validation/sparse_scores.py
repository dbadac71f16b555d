"""Measure the error rates, coverage and power of a trial's test when the score has a rare value.

    python examples/validation/sparse_scores.py [--replications 4000] [--only REGEX] [--jobs 1]

"enumerated" and "sizes" sum over every two-by-two table, so they have no Monte Carlo error. The
others are simulated, with 1,000 permutations a test, and with an effect a quarter as often.
Each rate is one-sided, for a stated 2.5%, and the t test's stands in brackets.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from replications import arguments, replicated
from scipy import stats

from treesurr.estimation import permutation
from treesurr.estimation.estimator import AnalysisSet, NotEstimable
from treesurr.study.dropout import Attrition
from treesurr.trial.data import Subjects, with_its_test
from treesurr.trial.power import SizingPlan

ARMS = [(10, 40), (20, 30), (25, 25), (30, 90), (50, 100), (60, 60), (50, 200), (150, 600)]
LEAVES = (0.02, 0.05, 0.07, 0.1, 0.15, 0.2)
EFFECTS = ((0.02, 0.12), (0.12, 0.02), (0.07, 0.25), (0.25, 0.07))
# The leaf's share among the past treated, the planned treated and the controls; the allocation.
PLANS = [
    *((0.05, 0.05, 0.25, ratio) for ratio in (0.25, 1, 4)),
    *((0.2, 0.2, 0.02, ratio) for ratio in (0.25, 1, 4)),
    (0.02, 0.08, 0.2, 1),
    (0.02, 0.08, 0.2, 3),
]


@dataclass(frozen=True)
class Setting:
    """Each stratum's treated and control units, and the rare leaf's share in those arms."""

    strata: tuple[tuple[int, int], ...] = ((30, 90),)
    leaf: tuple[float, float] = (0.07, 0.07)
    covariates: bool = False
    cluster_size: int = 1
    others: str = "constant"  # or "leaves", "spread" or "formula": the scores outside that leaf
    lost: tuple[float, float] = (0, 0)


SETTINGS = {
    "covariates, 7% of 30 and 90": Setting(covariates=True),
    "covariates, 20% of 12 and 48": Setting(((12, 48),), (0.2, 0.2), True),
    "covariates and strata, 2% of 60 and 240": Setting(((20, 80),) * 3, (0.02, 0.02), True),
    "covariates and unequal strata, 10%": Setting(((10, 40), (25, 25)), (0.1, 0.1), True),
    "strata, four leaves": Setting(((10, 30),) * 3, others="leaves"),
    "clusters, 5% of 8 and 24": Setting(((8, 24),), (0.05, 0.05), cluster_size=6),
    "gate, unequal loss": Setting(others="formula", lost=(0.3, 0.1)),
    "effect, covariates, fewer": Setting(((20, 60),) * 2, (0.03, 0.15), True),
    "effect, covariates, more": Setting(((20, 60),) * 2, (0.15, 0.03), True),
    "effect, four leaves": Setting(leaf=(0.2, 0.05), others="leaves"),
    "effect, clusters": Setting(((8, 24),), (0.15, 0.04), cluster_size=6),
    "effect on the spread alone": Setting(others="spread"),
}


def subjects(arm: Any, score: Any, **design: Any) -> Subjects:
    """A trial's analysis set."""
    plain = AnalysisSet.plain(arm, np.ones(len(arm)), np.zeros(len(arm), int))
    whole = Subjects(**vars(plain), score=score, values={}, measurable=np.ones(len(arm), bool))
    return replace(whole, **design)


def conclusions(trial: Subjects, truth: float) -> list[bool]:
    """Whether the interval lies above the truth, below it, and off 0; then the same for t."""
    try:
        by_t = trial.contrast()
    except NotEstimable:
        return [False] * 6
    found = with_its_test([trial], [by_t], "The trial")
    return [
        x for low, high in (found.ci, by_t.ci) for x in (low > truth, high < truth, low * high > 0)
    ]


@cache
def limits(n1: int, n0: int, k1: int, k0: int) -> Any:
    """Our interval and the t interval, with k1 of n1 and k0 of n0 in the leaf."""
    if not (k1 % n1 or k0 % n0):
        return np.array([[-1, 1]] * 2)
    trial = subjects(
        np.repeat([1, 0], [n1, n0]), np.r_[np.arange(n1) < k1, np.arange(n0) < k0] * 1.0
    )
    by_t = trial.contrast()
    return np.array([with_its_test([trial], [by_t], "The trial").ci, by_t.ci])


def enumerated(sizes: tuple[int, int], shares: tuple[float, float]) -> Any:
    """The chances of the `conclusions`, without tables whose chance is under 1 in 100,000."""
    chances = np.outer(
        *(stats.binom.pmf(range(n + 1), n, p) for n, p in zip(sizes, shares, strict=True))
    )
    likely, truth = chances > 1e-5, shares[0] - shares[1]
    low, high = np.array([limits(*sizes, *map(int, counts)) for counts in np.argwhere(likely)]).T
    return (np.stack([low > truth, high < truth, low * high > 0], axis=1) @ chances[likely]).ravel()


def sized(past: float, treated: float, control: float, allocation: float) -> str:
    """The exact power of a trial sized for 80%, by Welch's formula and as a sparse score."""
    plan, effect, texts = SizingPlan(allocation=allocation), treated - control, []
    shares = np.array([[1 - past, past], [1 - control, control]])
    scores = permutation.PlannedScores.of(np.arange(2.0), shares, effect)
    by_welch = plan.design(effect, tuple(np.sqrt(shares.prod(axis=1))))
    for trial in (by_welch, plan.design(effect, scores.sd, sparse=scores)):
        sizes = trial.n_treated, trial.n_per_arm
        texts.append(f"{sizes} have {enumerated(sizes, (treated, control))[2]:.1%}")
    return " by Welch, ".join(texts)


def simulated(setting: Setting, seed: int) -> list[dict[str, Any]]:
    """The risk of the leaf varies with a skewed covariate, the stratum and the cluster."""
    permutation.MOST_DRAWS = 1000
    rng, counts = np.random.default_rng(seed), np.ravel(setting.strata)
    cell = np.repeat(np.arange(len(counts)), counts)
    clustered = setting.cluster_size > 1
    sizes = rng.integers(2, 2 * setting.cluster_size - 1, len(cell)) if clustered else 1
    unit = np.repeat(np.arange(len(cell)), sizes)
    arm, stratum, n = 1 - cell[unit] % 2, cell[unit] // 2, len(unit)
    x = rng.uniform(size=len(cell))[unit]
    by_stratum = 1 + 0.4 * (stratum - stratum.mean())
    rare = rng.random(n) < np.array(setting.leaf)[1 - arm] * 3 * x**2 * by_stratum
    others = {
        "constant": np.zeros(n),
        "leaves": rng.choice([-0.15, 0, 0.15], n),
        "spread": rng.choice([-0.1, 0.1], n) * (1 + arm),
        "formula": rng.normal(0, 0.1, n),
    }[setting.others]
    covariates = np.column_stack([np.exp(2 * x), rng.normal(size=n)])[:, : 2 * setting.covariates]
    trial = subjects(
        arm,
        np.where(rare, 1, others),
        stratum=stratum,
        covariates=covariates,
        cluster=unit if clustered else None,
        averaged=len(set(setting.strata)) > 1,
    )
    if any(setting.lost):
        lost = ~rare & (rng.random(n) < np.array(setting.lost)[1 - arm])
        gated = replace(trial, attrition=Attrition(arm, ()), measurable=~rare)
        trial = gated.with_scores(np.where(lost, np.nan, trial.score))
    return [dict(zip("abcdef", conclusions(trial, -np.diff(setting.leaf)[0]), strict=True))]


def line(rates: Any) -> str:
    """Ours, with the t test's in brackets."""
    names = ("too high", "too low", "significant")
    return ", ".join(f"{x} {rates[k]:.2%} ({rates[k + 3]:.2%})" for k, x in enumerate(names))


if __name__ == "__main__":
    given = arguments(__doc__, replications=4000)
    for sizes in ARMS if given.only.search("enumerated") else ():
        worst = np.max([enumerated(sizes, (leaf, leaf)) for leaf in LEAVES], axis=0)
        print(f"enumerated {sizes}, the worst leaf: {line(worst)}", flush=True)
    for sizes, shares in product(ARMS[3:6], EFFECTS) if given.only.search("enumerated") else ():
        print(f"enumerated {sizes}, {shares}: {line(enumerated(sizes, shares))}", flush=True)
    for plan in PLANS if given.only.search("sizes") else ():
        print(f"sizes {plan}: {sized(*plan)}", flush=True)
    full = given.replications
    for name, setting in SETTINGS.items():
        if given.only.search(name):
            given.replications = max(full // 4, 1) if name.startswith("effect") else full
            rows = replicated(f"sparse {name}", partial(simulated, setting), given)
            error = 100 * np.sqrt(0.025 * 0.975 / len(rows))
            print(f"{name}: {line(rows[[*'abcdef']].mean().to_numpy())}; ± {error:.2f}", flush=True)
