"""What a test may lack on a user's machine. In CI a missing dependency is a failure."""

import atexit
import importlib
import os
import shutil
from functools import cache
from pathlib import Path
from subprocess import PIPE, Popen
from tempfile import TemporaryDirectory

import pytest


def _absent(what):
    if os.environ.get("CI"):
        pytest.fail(f"{what} is not installed, and CI must test it")
    pytest.skip(f"{what} is not installed")


def need_module(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        _absent(name)


def need_postgres():
    """A connection to the throwaway server that `.ci/run` starts, with its tables kept private."""
    address = os.environ.get("TREESURR_TEST_POSTGRES") or _absent("A PostgreSQL server for tests")
    connection = need_module("psycopg").connect(address, autocommit=True)
    connection.execute("SET search_path TO pg_temp")
    return connection


# Answers each line, which names a folder, with one line. A package is detached afterwards, so that
# it masks nothing in the next test, and stays loaded, because loading one can take two seconds.
R_SESSION = r"""
requests <- file("stdin", "r"); attached <- search()
while (length(folder <- readLines(requests, 1))) {
  code <- file.path(folder, "code.R")
  capture.output(answer <- tryCatch(
    c("done", format(unlist(source(code, local = new.env(), chdir = TRUE)$value), digits = 15)),
    error = function(error) c("failed", gsub("\n", " ", conditionMessage(error)))))
  for (name in setdiff(search(), attached)) detach(name, character.only = TRUE)
  cat(answer, "\n")
  flush(stdout())
}
"""


@cache
def _r_session():
    command = [need_program("Rscript"), "--vanilla", "-e", R_SESSION.strip()]
    session = Popen(command, cwd=Path(__file__).parent, stdin=PIPE, stdout=PIPE, text=True)
    atexit.register(session.wait)
    atexit.register(session.terminate)
    return session


def _ask_r(code, table=None):
    session = _r_session()
    with TemporaryDirectory() as folder:
        Path(folder, "code.R").write_text(code, "utf-8")
        if table is not None:
            table.to_csv(Path(folder, "d.csv"), index=False)
        print(folder, file=session.stdin, flush=True)
        answer = session.stdout.readline().split()
    assert answer[:1] == ["done"], f"R failed: {' '.join(answer[1:])}\n{code}"
    return [float(word) for word in answer[1:]]


def need_r_package(name):
    return _ask_r(f"nchar(system.file(package = '{name}'))")[0] or _absent(f"The R package {name}")


def numbers_from_r(packages, code, table):
    """What the R `code` comes to, given the table as `d`."""
    for package in packages:
        need_r_package(package)
    attach = "".join(f"suppressMessages(library({package}))\n" for package in packages)
    return _ask_r(f"{attach}d <- read.csv('d.csv')\n{code}", table)


def need_program(name):
    return shutil.which(name) or _absent(name)
