import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import treesurr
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


PACKAGE = Path(treesurr.__file__).parent
SCALED = """
from treesurr.search.compiled import kernel
from treesurr.search.factor import FACTOR

print(kernel(lambda x: FACTOR * x)(7))
"""


def test_a_kernel_is_renewed_when_what_it_takes_from_another_file_changes(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "treesurr", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "program.py").write_text(SCALED)
    for factor in (2, 30):
        (tmp_path / "treesurr/search/factor.py").write_text(f"FACTOR = {factor}")
        assert int(subprocess.check_output([sys.executable, tmp_path / "program.py"])) == 7 * factor


def test_kernels_take_nothing_from_outside_the_folder_that_stamps_them():
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("search/*.py")):
        body = ast.parse(path.read_text("utf-8")).body
        imported = {
            name.asname or name.name
            for node in body
            if isinstance(node, ast.ImportFrom)
            and re.match(r"treesurr(?!\.search|\.arrays)", node.module)
            for name in node.names
        }
        for node in body:
            if {"kernel", "inlined"} & set(map(ast.unparse, getattr(node, "decorator_list", []))):
                assert not imported & {n.id for n in ast.walk(node) if isinstance(n, ast.Name)}
