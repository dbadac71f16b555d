import errno
import os
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest

import treesurr as ts
from treesurr.workflow.folder import publish

OLD = {"a.txt": b"old a", "b.txt": b"old b", "mine.txt": b"the user's own"}
NEW = {"a.txt": b"new a", "b.txt": b"new b", "c.txt": b"new c"}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(params=["from outside", "from inside"])
def folder(request, tmp_path, monkeypatch):
    publish(tmp_path / "out", OLD)
    monkeypatch.chdir(tmp_path / "out" if request.param == "from inside" else tmp_path)
    return tmp_path / "out"


def test_files_are_replaced_and_the_users_own_are_kept(folder):
    publish(folder, NEW)
    assert contents(folder) == OLD | NEW
    assert list(folder.parent.iterdir()) == [folder] and Path.cwd().exists()


@pytest.mark.parametrize(("owner", "name"), [(os, "fsync"), (Path, "replace")])
def test_a_full_disk_at_any_step_leaves_the_earlier_folder(folder, monkeypatch, owner, name):
    real = getattr(owner, name)
    for fatal in count():
        calls = count()

        def failing(*arguments, calls=calls, fatal=fatal):
            if next(calls) == fatal:
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(*arguments)

        monkeypatch.setattr(owner, name, failing)
        try:
            publish(folder, NEW)
            break
        except ts.TreesurrError as error:
            assert "No space left" in str(error)
            assert contents(folder) == OLD and list(folder.parent.iterdir()) == [folder]
    assert contents(folder) == OLD | NEW


KILLED_AT_A_STEP = """
import os, sys
from treesurr.workflow.folder import publish
steps = iter(range(int(sys.argv[2])))
sys.addaudithook(lambda event, _: next(steps, None) is None and os._exit(9))
publish(sys.argv[1], {new})
os._exit(0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux exchanges folders atomically")
def test_a_process_killed_at_any_step_leaves_one_whole_folder(tmp_path):
    seen = []
    for step in count(0, 2):
        publish(folder := tmp_path / str(step), OLD)
        program = KILLED_AT_A_STEP.format(new=NEW)
        status = subprocess.run([sys.executable, "-c", program, folder, str(step)]).returncode
        seen.append([OLD, OLD | NEW].index(contents(folder)))
        if status != 9:
            break
    assert (status, seen[0], seen[-1]) == (0, 0, 1)
