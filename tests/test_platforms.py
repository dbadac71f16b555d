"""What differs between systems: paths, streams, signals, git. `.ci/wine` runs these on Windows."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import treesurr as ts
from tests.optional import need_program
from tests.trials import trial
from treesurr.files import sha256_of, write_file
from treesurr.study.config import read_study_file
from treesurr.study.sources import input_names
from treesurr.workflow.folder import (
    SUBMISSION,
    ConvertedFile,
    check_is_folder,
    find_file,
    read_manifest,
    requirements_text,
    write_folder,
)

SAMPLE = Path(__file__).parent / "workflow/samples/format-3/submission"
ENDPOINT = SAMPLE / "endpoint.json"
ROLES = 'treatment = "arm"\noutcome = "y"\nsurrogates = ["s1"]\n'
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="only Windows does this")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and limits")


def python(*arguments, env=None, **settings):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    env = os.environ | {"PYTHONPATH": str(Path(ts.__file__).parents[1])} | (env or {})
    return subprocess.run([sys.executable, *map(str, arguments)], env=env, **streams | settings)


def write_sample(folder, **more):
    files = {name: (SAMPLE / name).read_bytes() for name in read_manifest(SAMPLE).files}
    write_folder(folder, SUBMISSION, ts.load_endpoint(ENDPOINT), files | more, force=False)
    return folder


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    return tmp_path / "home"


def test_a_folder_survives_git_and_a_conversion_is_named(tmp_path):
    def checked_out(name):
        git = [need_program("git"), "-C", tmp_path, "-c", "core.autocrlf=true"]
        for command in (["init"], ["add", name], ["checkout-index", "-a", "--prefix=copy/", "-f"]):
            subprocess.run([*git, *command], check=True, capture_output=True)
        return ts.verify(tmp_path / "copy" / name)

    write_sample(tmp_path / "kept")
    found = checked_out("kept")
    assert found.ok and "Other files" not in [check.name for check in found.checks]
    (write_sample(tmp_path / "bare") / ".gitattributes").unlink()
    files = checked_out("bare").checks[0]
    assert files.passed is False and ".gitattributes" in files.detail


def test_the_users_own_gitattributes_stays(tmp_path):
    (tmp_path / ".gitattributes").write_bytes(b"mine")
    assert (write_sample(tmp_path) / ".gitattributes").read_bytes() == b"mine"


@pytest.mark.parametrize(("then", "now"), [(b"\n", b"\r\n"), (b"\r\n", b"\n")])
def test_data_are_found_in_any_case_and_their_conversion_is_named(tmp_path, then, now):
    data = tmp_path / "Past.CSV"
    data.write_bytes(b"a" + then)
    digest = sha256_of(data)
    assert find_file("C:/study/past.csv", digest, [tmp_path]) == data
    data.write_bytes(b"a" + now)
    with pytest.raises(ConvertedFile):
        find_file("past.csv", digest, [tmp_path])
    data.write_bytes(b"b" + now)
    assert find_file("past.csv", digest, [tmp_path]) is None


def test_every_path_of_a_study_file_reads_alike_on_every_system(home):
    (home / "s.toml").write_text(
        "data = ['C:\\a\\one.csv', '~\\two.csv']\noutcome_data = '..\\three.csv'\n"
        "font = 'f\\g.ttf'\n"
        "[comparison]\nvalidation = 'v\\w.csv'\n"
        "[adam]\nfile = '\\\\share\\adam\\adlb.xpt'\n"
        "columns = { a = { parameter = 'A' }, b = { parameter = 'B', file = 'x\\advs.xpt' } }\n"
    )
    read = read_study_file("~/s.toml")
    names = ["one.csv", "two.csv", "three.csv", "adlb.xpt", "advs.xpt"]
    assert list(input_names(read).values()) == names and Path(read.data[1]) == home / "two.csv"
    assert (read.font, read.comparison.validation) == ("f/g.ttf", "v/w.csv")
    (home / "s.toml").write_text('data = "data\\new.csv"')
    with pytest.raises(ts.TreesurrError, match=r'"data" needs /'):
        read_study_file("~/s.toml")


def test_a_tilde_is_the_home_folder_and_no_way_around_a_guard(home, cli):
    trial().to_csv(home / "past.csv", index=False)
    (home / "study.toml").write_text(f'data = "past.csv"\n{ROLES}')
    assert len(ts.read_table("~/past.csv")) == len(ts.load_table("~/study.toml")) == 400
    assert list(ts.load_study("~/study.toml").files) == ["past.csv"]
    write_sample(home / "out")
    assert ts.verify("~/out")
    with pytest.raises(ts.TreesurrError, match="force"):
        ts.load_endpoint("~/out/endpoint.json").save("~/study.toml")
    cli("init", "~/past.csv", "--out=~/study.toml", status=1)
    cli("export", "~/out/endpoint.json", "--to", "r", "-o", "~/out/endpoint.json", status=1)
    cli("export", "~/out/endpoint.json", "--to", "r", "-o", "~/score.R")
    assert (home / "score.R").exists() and not Path("~").exists()


@on_windows
def test_a_pattern_is_not_expanded_against_the_folder(tmp_path):
    (tmp_path / "sheep").touch()
    assert b'"s*"' in python("-m", "treesurr", "show", "s*", cwd=tmp_path).stderr


@pytest.mark.parametrize("encoding", ["cp1252", "latin-1"])
def test_a_rule_prints_in_a_code_page_that_lacks_its_signs(encoding):
    code = f"import treesurr; print(treesurr.load_endpoint({str(ENDPOINT)!r})); print('\\u4e2d')"
    done = python("-c", code, env={"PYTHONIOENCODING": encoding})
    rule = str(ts.load_endpoint(ENDPOINT))
    assert done.stdout.count(b"<=") == rule.count("≤") > 0
    assert b"UnicodeEncodeError" in done.stderr  # the user's own text is not ours to change


@pytest.mark.parametrize(
    ("streams", "are_one"),
    [({}, False), ({"stderr": subprocess.STDOUT}, True), ({"stdout": subprocess.DEVNULL}, False)],
)
def test_two_streams_are_told_from_one(streams, are_one):
    code = "from treesurr.cli.console import *; sys.exit(10 + streams_are_one())"
    assert python("-c", code, **streams).returncode == 10 + are_one


@on_windows
def test_a_file_that_is_open_elsewhere_is_named_and_nothing_is_lost(tmp_path):
    import _winapi

    held = write_sample(tmp_path) / "test_cases.csv"
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    # As Excel opens a file: others may only read it.
    handle = _winapi.CreateFile(str(held), _winapi.GENERIC_READ, 1, 0, _winapi.OPEN_EXISTING, 0, 0)
    try:
        for write in (check_is_folder, write_sample, lambda _: write_file(held, "new")):
            with pytest.raises(ts.TreesurrError, match=r"test_cases\.csv.*Excel"):
                write(tmp_path)
    finally:
        _winapi.CloseHandle(handle)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.fixture
def read_only():
    """A folder that this process may not write in, even if it is root's."""
    folder, user = Path(tempfile.mkdtemp()), os.geteuid()
    folder.chmod(0o555)
    yield folder
    os.seteuid(user)
    shutil.rmtree(folder)


@on_linux
def test_a_read_only_folder_is_refused_before_any_data_are_read(read_only, cli, monkeypatch):
    for module in ("run", "validate", "results"):
        __import__(f"treesurr.workflow.{module}")
    (study := read_only / "s.toml").parent.chmod(0o755)
    study.write_text(f'data = "absent.csv"\n{ROLES}')
    endpoint = shutil.copy(ENDPOINT, read_only)
    read_only.chmod(0o555)
    monkeypatch.chdir(read_only)
    os.seteuid(os.geteuid() or 65534)
    for command in (
        ["demo", "--out"],
        ["run", study, "--out"],
        ["fit", study, "--out"],
        ["validate", endpoint, study, "--out"],
        ["analyze", endpoint, study, "--out"],
        ["compare", study, "--plots"],
        ["meta", study, "--plots"],
        ["timing", study, "--plot"],
        ["landmarks", study, "--plot"],
    ):
        assert f'write in "{read_only}"' in cli(*command, "a/b", status=1).stderr


def test_an_earlier_runs_files_go_unless_they_were_edited(tmp_path):
    write_sample(tmp_path, **{"timing.csv": b"1", "timing.svg": b"2"})
    (tmp_path / "timing.svg").write_text("mine")
    write_sample(tmp_path)
    assert [path.name for path in tmp_path.glob("timing.*")] == ["timing.svg"]


@on_linux
@pytest.mark.parametrize(
    "write", ["write_file('out/a', 'new')", "publish('out', {'a': b'new'})"], ids=["file", "folder"]
)
def test_a_terminated_process_leaves_no_draft(tmp_path, write):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/a").write_text("old")
    module = "files" if "write_file" in write else "workflow.folder"
    code = (
        f"from treesurr.{module} import *; os.fsync = lambda _: os.kill(os.getpid(), 15); {write}"
    )
    assert python("-c", code, cwd=tmp_path).returncode == -signal.SIGTERM
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a", "out"]
    assert (tmp_path / "out/a").read_text() == "old"


@on_linux
def test_a_diagram_is_drawn_under_a_limit_on_address_space(tmp_path):
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2); "
        "from treesurr.cli import main; main()"
    )
    done = python("-c", code, "render", ENDPOINT, "-o", tmp_path / "tree.svg")
    assert done.returncode == 0, done.stderr
    drawn = (tmp_path / "tree.svg").read_text("utf-8")
    assert drawn == ts.render(ts.load_endpoint(ENDPOINT)).svg


def test_only_a_folder_that_used_it_requires_the_solver_that_needs_a_compiler():
    assert "pydl8" not in requirements_text("native")
    pytest.importorskip("pydl85")
    assert "pydl8" in requirements_text("pydl85")
