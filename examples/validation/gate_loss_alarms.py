"""Outcomes that are lost at a learned gate: how often they draw a caution, and the verdict.

python examples/validation/gate_loss_alarms.py [REPLICATIONS [VERDICTS]]
"""

import sys

import numpy as np
import pandas as pd

import treesurr as ts
from treesurr.errors import collecting
from treesurr.estimation.follow_up import gate_loss_cautions

N = 1000
STOPPING = (0.05, 0.3)  # of the controls, and of the treated
# The chance that the outcome is lost: past the gate, for a control who stops, for a treated subject
# who stops; and the last again if the outcome is poor.
LOSSES = {
    "a tenth lost at random": (0.1, 0.1, 0.1, 0.1),
    "a third lost at random": (1 / 3, 1 / 3, 1 / 3, 1 / 3),
    "all the treated who stop are lost": (0, 0, 1, 1),
    "the treated who stop and do poorly are lost": (0, 0, 0, 0.95),
}


def study_with(losses: tuple[float, ...], rng: np.random.Generator) -> ts.Study:
    """The drug adds 0.5 for those who pass, and those who stop average −2.2. The effect is −0.2.

    Half the studies are stratified.
    """
    arm = np.arange(N) % 2
    stopped = rng.random(N) < np.take(STOPPING, arm)
    s = 0.5 * arm + rng.normal(0, 0.7, N)
    y = np.where(stopped, rng.normal(-2.2, 1.5, N), s + rng.normal(0, 0.3, N))
    lost = rng.random(N) < np.take(losses, stopped * (1 + arm + arm * (y < 0)))
    data = pd.DataFrame({"arm": arm, "stopped": stopped, "s": s, "y": np.where(lost, np.nan, y)})
    roles = {"treatment": "arm", "outcome": "y", "surrogates": ["s"]}
    if rng.random() < 0.5:
        data["site"], roles["strata"] = rng.integers(0, 4, N), ["site"]
    return ts.Study(data, **roles, composite={"stopped": "learn"}, randomized=True)


def is_supported(study: ts.Study) -> bool:
    return ts.diagnose(ts.OutcomeLinear().fit(study), study, n_refits=2).verdict.side == "for"


def share(found: list[bool]) -> str:
    rate = np.mean(found)
    return f"{rate:6.1%} ± {np.sqrt(rate * (1 - rate) / len(found)):.1%}"


if __name__ == "__main__":
    replications, verdicts = [*map(int, sys.argv[1:]), *(500, 15)[len(sys.argv) - 1 :]]
    for name, losses in LOSSES.items():
        rng = np.random.default_rng(2026)
        with collecting():
            supported = sum(is_supported(study_with(losses, rng)) for _ in range(verdicts))
            cautioned = [
                bool(gate_loss_cautions(study_with(losses, rng))) for _ in range(replications)
            ]
        print(f"{name:<45}cautioned {share(cautioned)}, supported in {supported} of {verdicts}")
