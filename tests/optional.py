"""What a test may lack on a user's machine. In CI a missing dependency is a failure."""

import importlib
import os
import shutil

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


def need_program(name):
    return shutil.which(name) or _absent(name)
