"""Folds and refits on a real Dask cluster: worker processes of our own, on loopback."""

import os
import socket
import sys
import time
from functools import partial

import pytest

import treesurr as ts
from tests.optional import need_module
from tests.trials import study_of, trial
from treesurr import parallel
from treesurr.evaluation.stability import bootstrap_refits

METHODS = ["bound-tree", "outcome-tree", ts.SamplingLinear(sampler="linear")]


@pytest.fixture(scope="module")
def address():
    settings = {"n_workers": 2, "threads_per_worker": 2, "processes": True, "silence_logs": 50}
    with need_module("distributed").LocalCluster(
        host="127.0.0.1", dashboard_address=None, **settings
    ) as cluster:
        yield cluster.scheduler_address


def results():
    study = study_of()
    endpoint = ts.BoundTree().fit(study).endpoint_
    with bootstrap_refits(endpoint, study, n_refits=6, seed=0, n_jobs=None) as refits:
        fingerprints = [refit.fingerprint for refit in refits()]
    return ts.compare(study, METHODS, n_folds=2).to_dict(), fingerprints


def process_id(_):
    return os.getpid()


def refit_unless_first(marker, seed):
    """The first process to get seed 2 dies in the middle of its work."""
    if seed == 2 and not marker.exists():
        marker.touch()
        time.sleep(0.2)
        os._exit(1)
    return ts.OutcomeLinear().fit(study_of(trial(seed=seed))).endpoint_.fingerprint


class TestOnACluster:
    def test_the_results_are_identical(self, address):
        with ts.cluster(address):
            remote = results()
            workers = parallel.map_tasks(process_id, range(8), stage="", n_jobs=None)
        assert os.getpid() not in workers
        assert remote == results()

    def test_the_command_line_takes_the_address(self, address, cli):
        trial().to_csv("t.csv", index=False)
        command = [
            "compare",
            "t.csv",
            "--treatment",
            "arm",
            "--outcome",
            "y",
            "--surrogates",
            "s1,s2",
        ]
        command += ["--randomized", "--methods", "bound-linear", "--format", "csv"]
        assert cli(*command, "--scheduler", address).stdout == cli(*command, "--jobs", 1).stdout

    def test_a_worker_that_dies_loses_nothing(self, address, tmp_path):
        work = partial(refit_unless_first, tmp_path / "died")
        with ts.cluster(address):
            remote = parallel.map_tasks(work, range(8), stage="", n_jobs=-1)
        assert (tmp_path / "died").exists()
        assert remote == [work(seed) for seed in range(8)]


def test_a_scheduler_that_does_not_answer_is_refused(monkeypatch):
    need_module("distributed")
    monkeypatch.setattr(parallel, "SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        with (
            pytest.raises(ts.TreesurrError, match="Cannot reach"),
            ts.cluster(f"tcp://127.0.0.1:{ours.getsockname()[1]}"),
        ):
            pass


def test_without_dask_the_refusal_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ts.TreesurrError, match=r"\[dask\]"), ts.cluster("unused"):
        pass
