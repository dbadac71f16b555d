import ast
import re
from pathlib import Path

import pytest

import treesurr as ts

PACKAGE = Path(ts.__file__).parent
ARCHITECTURE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
FOLDERS = re.findall(r"^\| `(\w+)/`", ARCHITECTURE, flags=re.M)


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("treesurr."):
            yield node.module.split(".")[1]


def test_the_architecture_page_lists_every_folder():
    assert sorted(FOLDERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_from_those_above_it(folder):
    used = {name for path in (PACKAGE / folder).rglob("*.py") for name in imported_folders(path)}
    assert not used & set(FOLDERS[FOLDERS.index(folder) + 1 :])


def test_every_public_name_can_be_imported_and_is_documented():
    assert all(getattr(ts, name).__doc__ for name in ts.__all__)


def test_a_class_name_means_one_thing():
    sources = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    names = re.findall(r"^class ([A-Z]\w*)", sources, flags=re.M)
    assert not {name for name in names if names.count(name) > 1}
