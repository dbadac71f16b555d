"""What a trace of an arm's subjects gives away, and what it must not."""

import numpy as np
import pytest
from pytest import approx

from tests.trials import study_of, trial
from treesurr import OutcomeLinear
from treesurr.study.overlap import ArmSubjects, overlap_with

pytestmark = pytest.mark.filterwarnings("ignore::treesurr.TreesurrWarning")


def test_a_quarter_of_wrong_guesses_agree_with_the_sketch_in_full():
    values = np.random.default_rng(0).integers(2**63, size=2300, dtype=np.uint64)
    trace = ArmSubjects(0, values[:300], None).trace()
    scores = [ArmSubjects(0, guess, None).agreement(trace).excess for guess in values[300:, None]]
    assert np.mean(np.equal(scores, 2)) == approx(0.25, abs=0.03)


def test_numbers_from_one_are_no_overlap_even_in_tables_sorted_by_their_values():
    rng = np.random.default_rng(0)
    kinds = rng.integers(2**63, size=8, dtype=np.uint64)

    def arms():
        numbers = np.arange(4000).reshape(2, -1) + 1
        return [ArmSubjects(arm, np.sort(rng.choice(kinds, 2000)), numbers[arm]) for arm in (1, 0)]

    traces = [arm.trace() for arm in arms()]
    assert all(trace.by_identifier for trace in traces)
    assert overlap_with(arms(), traces) is None


def test_a_trace_is_the_same_in_every_version():
    """Stored files depend on it."""
    data = trial(40).round().assign(subject=[f"A-{n}" for n in range(40)])
    treated, _ = OutcomeLinear().fit(study_of(data)).endpoint_.record.traces
    assert treated.by_identifier
    assert (treated.digest[:12], treated.sketch) == ("268d3a5f6b90", "bcafdd3ebe7665")


@pytest.mark.parametrize("shared", ["scattered", "crossed"])
def test_subjects_are_found_in_the_other_arm_too(shared):
    rng = np.random.default_rng(0)
    first, second = rng.integers(2**63, size=(2, 2, 300), dtype=np.uint64)
    if shared == "scattered":  # a third of them, under another factor
        second[:, :100] = rng.permutation(first.ravel())[:200].reshape(2, 100)
    else:  # most of the controls, as the treated arm
        second[1, :240] = first[0, :240]
    traces = [ArmSubjects(arm, first[arm], None).trace() for arm in (1, 0)]
    found = overlap_with([ArmSubjects(arm, second[arm], None) for arm in (1, 0)], traces)
    assert found.kind == "some"
