import os
import subprocess
import sys
from pathlib import Path

import pytest

import treesurr as ts

SAMPLE = Path(__file__).parents[1] / "endpoint" / "samples" / "tree-format-2.json"
DRAW = f"import treesurr as ts; ts.render(ts.load_endpoint({str(SAMPLE)!r}), 'tree.svg')"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves Linux's cache folder")


def drawn_anew(folder, code=DRAW, **settings):
    """The diagram from a new process, whose cache folder is `folder`/cache."""
    environment = os.environ | {
        "PYTHONPATH": str(Path(ts.__file__).parents[1]),
        "XDG_CACHE_HOME": str(folder / "cache"),
        "TREESURR_NO_GRAPHVIZ_CACHE": "",
    }
    subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment | settings, check=True)
    return (folder / "tree.svg").read_text("utf-8")


@pytest.fixture(scope="module")
def expected():
    return ts.render(ts.load_endpoint(SAMPLE)).svg


def test_compiled_graphviz_is_kept_and_a_damaged_copy_is_replaced(tmp_path, expected):
    assert drawn_anew(tmp_path) == expected
    kept = max((tmp_path / "cache").rglob("*"), key=lambda path: path.stat().st_size)
    whole = kept.stat().st_size
    kept.write_bytes(kept.read_bytes()[: whole // 2])
    assert drawn_anew(tmp_path) == expected
    assert kept.stat().st_size == whole


def test_the_cache_can_be_turned_off(tmp_path, expected):
    assert drawn_anew(tmp_path, TREESURR_NO_GRAPHVIZ_CACHE="1") == expected
    assert not (tmp_path / "cache").exists()


def test_a_cache_folder_that_cannot_be_made_is_no_obstacle(tmp_path, expected):
    (tmp_path / "cache").write_text("a file")
    assert drawn_anew(tmp_path) == expected
