"""What a test may lack on a user's machine. In CI a missing dependency is a failure."""

import importlib
import os
import shutil
import subprocess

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


def need_r_package(name):
    check = [need_program("Rscript"), "--vanilla", "-e", f"cat(system.file(package = '{name}'))"]
    return subprocess.check_output(check) or _absent(f"The R package {name}")


def numbers_from_r(packages, code, table):
    """What the R `code` comes to, given the table as `d`."""
    for package in packages:
        need_r_package(package)
    program = (
        "".join(f"suppressMessages(library({package}));" for package in packages)
        + f"d <- read.csv(file('stdin')); cat(format(unlist({{ {code} }}), digits = 15))"
    )
    command = [need_program("Rscript"), "--vanilla", "-e", " ".join(program.split())]
    printed = subprocess.check_output(command, input=table.to_csv(index=False), text=True)
    return [float(word) for word in printed.split()]


def need_program(name):
    return shutil.which(name) or _absent(name)
