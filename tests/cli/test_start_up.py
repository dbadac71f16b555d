import os
import subprocess
import sys

import pytest

import treesurr as ts
from tests.trials import study_of, trial


@pytest.mark.parametrize(
    "arguments",
    [
        ["--help"],
        ["show", "e.json"],
        ["score", "e.json", "t.csv"],
        ["render", "e.json", "-o", "tree.pdf"],
        ["export", "e.json", "--to", "sas"],
    ],
)
def test_commands_on_a_locked_endpoint_import_neither_numba_nor_scikit_learn(tmp_path, arguments):
    ts.OutcomeTree().fit(study_of(labels={"s1": "Δ µg"})).endpoint_.save(tmp_path / "e.json")
    trial().assign(site="Köln").to_csv(tmp_path / "t.csv", index=False)
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-X", "importtime", "-m", "treesurr", *arguments]
    done = subprocess.run(command, cwd=tmp_path, env=ascii_only, capture_output=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.decode().splitlines()}
    assert "typer" in imported and not imported & {"numba", "sklearn"}
