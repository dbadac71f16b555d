import os
import subprocess
import sys
from pathlib import Path

import pytest

import treesurr as ts
from tests.trials import study_of, trial
from treesurr import process
from treesurr.cli import app, main

SAMPLES = Path(__file__).parents[1] / "endpoint" / "samples"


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


def loaded_by(code):
    """The packages in a new process after it has run the code."""
    report = "import sys; print(*sys.modules, file=sys.stderr)"
    environment = os.environ | {"PYTHONPATH": str(Path(ts.__file__).parents[1])}
    command = [sys.executable, "-c", f"{code}\n{report}"]
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    return {name.partition(".")[0] for name in done.stderr.decode().split()}


def test_showing_and_exporting_code_load_no_arrays_and_no_spinner():
    files = [str(path) for path in SAMPLES.glob("*.json")]
    languages = ["sas", "r", "sql", "python", "define-xml"]
    lines = [["show", file] for file in files]
    lines += [["export", file, "--to", language] for file in files for language in languages]
    loaded = loaded_by(
        "from treesurr.cli import app\n"
        f"for line in {lines}: assert not app(line, standalone_mode=False)"
    )
    assert files and "pydantic" in loaded
    assert not loaded & {"numpy", "pandas", "rich", "typst", "matplotlib"}


def test_the_whole_job_loads_no_library_that_only_some_files_or_commands_need():
    loaded = loaded_by("import treesurr.workflow.run")
    assert "pandas" in loaded
    assert not loaded & {"statsmodels", "pyreadstat", "xlsxwriter", "rdata", "python_calamine"}


def test_the_quick_list_of_commands_is_that_of_the_whole_app(monkeypatch, capsys):
    def printed(run):
        with pytest.raises(SystemExit):
            run()
        return capsys.readouterr().out

    monkeypatch.setattr(process, "take_over", lambda: None)
    for arguments in (["--help"], ["show", "--help"], ["analyze", "-h"], ["fit", "-h"]):
        monkeypatch.setattr(sys, "argv", ["treesurr", *arguments])
        assert printed(main) == printed(lambda: app(prog_name="treesurr")) != ""
