"""The manual's examples, run as a reader would: a page from top to bottom, in one folder."""

import re
import shlex
import shutil
import tomllib
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from treesurr.cli import app
from treesurr.datasets import demos
from treesurr.study.config import StudyFile

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PRACTICE = DOCS / "start" / "practice.md"
WRITTEN = [*sorted(DOCS.rglob("*.md")), ROOT / "CONTRIBUTING.md"]
BLOCK = re.compile(
    r"^(?:<!-- (file|not run): ([^\n]+) -->\n)? *```(\w*)\n(.*?)^ *```$", re.M | re.S
)
ONLY_SHOWN = {"text", "json", "toml", "r"}  # test_from_r.py runs the page for R
ROLES = {"data": "past.csv", "treatment": "arm", "outcome": "y", "surrogates": ["s"]}


@dataclass(frozen=True)
class Block:
    """A fenced block, with the `mark` and `note` of any comment above it."""

    mark: str
    note: str
    language: str
    text: str

    @property
    def runs(self):
        return self.mark != "not run" and self.language not in ONLY_SHOWN

    @property
    def commands(self):
        lines = self.text.replace("\\\n", "").splitlines()
        return [words for line in lines if (words := shlex.split(line, comments=True))]


def blocks(page):
    return [Block(*found) for found in BLOCK.findall(page.read_text("utf-8"))]


def pages_with(wanted, but=None):
    pages = sorted(page for page in {*DOCS.rglob("*.md")} - {but} if any(map(wanted, blocks(page))))
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def follow(page, folder):
    names = {}
    with chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOKY_MAX_CPU_COUNT", "1")  # starting workers would cost more than the work
        for block in blocks(page):
            if block.mark == "file":
                Path(block.note).write_text(block.text, "utf-8")
            elif block.runs and block.language == "python":
                exec(compile(block.text, f"an example in {page.name}", "exec"), names)
            elif block.runs:
                for program, *arguments in block.commands:
                    assert program == "treesurr", f"Mark it <!-- not run: WHY -->:\n{block.text}"
                    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                    assert result.exit_code == 0, f"{shlex.join(arguments)}\n{result.output}"


@pytest.fixture(scope="module")
def practice_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("practice")
    follow(PRACTICE, folder)
    shutil.copy(demos.STAR_DATA_FILE, folder)  # as the tutorial's demo leaves it
    return folder


@pages_with(lambda block: block.runs, but=PRACTICE)  # the fixture runs that one
def test_the_examples_run(page, practice_files, tmp_path):
    follow(page, shutil.copytree(practice_files, tmp_path / "reader"))


@pages_with(lambda block: block.mark == "not run" and block.language == "sh")
def test_commands_that_are_not_run_have_real_options(page):
    commands = typer.main.get_command(app).commands
    for block in blocks(page):
        for program, name, *arguments in block.commands if block.language == "sh" else []:
            if program == "treesurr":
                commands[name].make_context(name, arguments)


@pages_with(lambda block: block.language == "toml")
def test_parts_of_study_files_have_real_keys(page):
    for block in blocks(page):
        if block.language == "toml":
            StudyFile.model_validate(ROLES | tomllib.loads(block.text))


def test_the_readme_links_to_what_exists():
    links = re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", (ROOT / "README.md").read_text("utf-8"))
    assert links
    for path, anchor in links:
        assert (ROOT / path).exists()
        if anchor:
            heading = "# " + anchor.replace("-", " ") + "\n"
            assert heading in (ROOT / path).read_text("utf-8").lower()


def source_file(path):
    """Pages name a file from the project's root, from the package or from the tests."""
    places = (ROOT / folder / path for folder in ("", "treesurr", "tests"))
    return next((place for place in places if place.exists()), None)


@pytest.mark.parametrize("page", WRITTEN, ids=lambda page: page.stem)
def test_the_files_and_functions_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    paths = re.findall(r"(?:`|python )((?:[\w.]+/)+(?:\w+\.pyi?\b|(?=`)))", text)
    assert [path for path in paths if not source_file(path)] == []

    named = re.findall(r"`(\w+)` in `([\w/]+\.py)`", text)
    if usual := re.search(r"The tests are in `(.+?)`", text):
        named += [(name, usual[1]) for name in re.findall(r"`(test_\w+)` \|", text)]
    for name, path in named:
        source = source_file(path).read_text("utf-8")
        assert re.search(rf"^ *(def |class )?{name}\b", source, re.M), f"{path} has no {name}"


def test_the_pages_that_the_source_names_exist():
    sources = [*(ROOT / "treesurr").rglob("*.py"), *(ROOT / "examples").rglob("*.py")]
    text = "\n".join(source.read_text("utf-8") for source in sources)
    pages = re.findall(r"docs/[\w/-]+\.md", text)
    assert [page for page in pages if not (ROOT / page).exists()] == []
