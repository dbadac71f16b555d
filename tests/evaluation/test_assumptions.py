import numpy as np
import pytest
from scipy import stats

import treesurr as ts
from tests.trials import study_of, trial
from treesurr.evaluation.assumptions import check_assumptions, direct_effect


def test_p_values_are_uniform_when_a_squared_outcome_has_no_direct_effect():
    worlds = (ts.simulate(scenario=7, n=1000, n_trial=1, random_state=k) for k in range(40))
    p_values = [direct_effect(world.study.cohort).p_value for world in worlds]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


@pytest.mark.parametrize("size", [0, 0.3])
def test_a_curved_outcome_without_noise_shows_its_direct_effect_exactly(size):
    data = trial().assign(y=lambda d: d.s1**2 + d.s1 * d.age + size * d.arm)
    found = direct_effect(study_of(data).cohort)
    assert found.effect.value == pytest.approx(size, abs=1e-8)
    assert (found.p_value < 0.05) == bool(size)


def test_a_surrogate_that_repeats_the_arm_leaves_nothing_to_test():
    checks = check_assumptions(study_of(trial().assign(s2=lambda d: 5.0 * d.arm)), None, 0)
    assert checks.direct_effect is None and checks.bias_bound.partial_r2 is not None
    assert len(checks.surrogacy_findings()) == 2


def test_more_surrogates_than_subjects_leave_nothing_to_test():
    noise = {f"n{j}": np.random.default_rng(j).normal(size=50) for j in range(60)}
    assert direct_effect(study_of(trial(50).assign(**noise), surrogates=[*noise]).cohort) is None
