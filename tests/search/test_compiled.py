import os
import subprocess
import sys

import pytest

from treesurr.search.compiled import COMPILING

PROGRAM = """
from treesurr import progress
from treesurr.search.compiled import kernel

def double(x):
    return 2 * x

double.__module__ = "treesurr.progress"
with progress.listening(lambda stage, done: print(stage)):
    print(kernel(double)(21))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is the cache folder on Linux")
def test_only_the_first_run_compiles_and_says_so_even_if_the_source_folder_takes_no_cache(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops even an administrator
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    command = [sys.executable, tmp_path / "program.py"]
    first, second = (subprocess.check_output(command, env=env, text=True) for _ in range(2))
    assert first.splitlines() == [COMPILING, "42"]
    assert second.splitlines() == ["42"]
    assert list((tmp_path / "cache").rglob("*.nbc"))
