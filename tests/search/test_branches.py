import pytest
from joblib import Parallel, delayed

from treesurr.search import branches
from treesurr.search.branches import thread_count


@pytest.fixture(autouse=True)
def eight_free_cores(monkeypatch):
    monkeypatch.setattr(branches, "cpu_count", lambda: 8)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


@pytest.fixture
def main_process(monkeypatch):
    # The tests themselves may be run by a worker.
    monkeypatch.setattr(branches, "_is_worker", lambda: False)


@pytest.mark.parametrize(
    ("n_jobs", "expected"), [(None, [1, 8]), (-1, [1, 8]), (-2, [1, 7]), (3, [3, 3])]
)
def test_only_a_long_search_takes_every_core(n_jobs, expected, main_process):
    assert [thread_count(n_jobs, seconds) for seconds in (0.001, 100)] == expected


@pytest.mark.parametrize(("setting", "expected"), [("1", 1), ("3,2", 3), ("0", 1), ("many", 8)])
def test_omp_num_threads_caps_the_default_only(setting, expected, main_process, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert thread_count(None, 100) == expected
    assert thread_count(5, 100) == 5


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_a_worker_takes_one_thread(backend, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    assert Parallel(2, backend)(delayed(thread_count)(None, 100) for _ in range(2)) == [1, 1]
