import hashlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.endpoint.made_up import constant, linear, locked, points, split, stump, tree
from treesurr.endpoint.endpoint import load_endpoint
from treesurr.endpoint.file import MOST_BYTES
from treesurr.endpoint.record import Column
from treesurr.endpoint.rule import TreeRule, Variable
from treesurr.errors import TreesurrError

SAMPLES = Path(__file__).parent / "samples"
TREE = (SAMPLES / "tree-format-1.json").read_text(encoding="utf-8")
POINTS = (SAMPLES / "points-format-3.json").read_text(encoding="utf-8")
PINNED = {
    "points-format-3": (
        "cb573e8234f69359d75c66e8b8bb2b62e1c0b434dffcb116479f77ba755f6950",
        [400, 375, 312.5, np.nan],
    ),
    "tree-format-1": (
        "73917401e3641f850f0796b142cd9d3554caa2b7c163994dc9e119447ffd267c",
        [395, 380, -12, np.nan],
    ),
    "linear-format-1": (
        "bf10c9bdd38f272bb048dc0f36c5ac2864a91687334de7b3b030f560673bf9e7",
        [411.25, 367.625, 337, np.nan],
    ),
}
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "endpoint.json"

    def load(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_endpoint(path)

    return load


@pytest.mark.parametrize("form", PINNED)
def test_stored_files_keep_their_fingerprints_and_scores(form):
    endpoint = load_endpoint(SAMPLES / f"{form}.json")
    table = pd.DataFrame(
        {
            "crp": [3, 7.5, 8, None],
            "fever": [1, 0, 0, 0],
            "pain": ["none", "mild", "severe", "none"],
        }
    )
    assert endpoint.fingerprint == PINNED[form][0]
    np.testing.assert_array_equal(endpoint.score(table), PINNED[form][1])


@pytest.mark.parametrize(
    "endpoint", [tree(), linear(), points(), constant(), stump(Column(name='µ "痛"'))]
)
def test_a_saved_endpoint_comes_back_and_json_and_hashlib_give_its_hashes(endpoint, tmp_path):
    endpoint.save(tmp_path / "e.json")
    assert load_endpoint(tmp_path / "e.json") == endpoint
    rule = json.loads((tmp_path / "e.json").read_bytes())["rule"]
    canonical = json.dumps(rule, sort_keys=True, separators=(",", ":"))
    assert hashlib.sha256(canonical.encode()).hexdigest() == endpoint.fingerprint


def test_labels_are_no_part_of_the_fingerprint():
    assert stump(Column(name="x", label="A")).fingerprint == stump(Column(name="x")).fingerprint
    assert stump(Column(name="y")).fingerprint != stump(Column(name="x")).fingerprint


@pytest.mark.parametrize(
    "content",
    [
        TREE.replace("\n", "\r\n"),
        TREE.encode("utf-8-sig"),
        TREE.encode("utf-16"),
        json.dumps(json.loads(TREE), sort_keys=True),
        TREE.replace("200.0", "200").replace('"threshold": 3,', '"threshold": 3.0,'),
    ],
    ids=["crlf", "bom", "utf-16", "reordered", "whole numbers"],
)
def test_reformatting_is_no_edit(content, load):
    assert load(content) == tree()


REFUSALS = {
    "match its fingerprint": TREE.replace('"threshold": 7.5', '"threshold": 7.6'),
    "match its checksum": TREE.replace("mg/L", "g/L"),
    "record were edited": TREE.replace('"proven_optimal": false', '"proven_optimal": true'),
    "newer format version 5": '{"format_version": 5}',
    'format 2, which has no "items"': POINTS.replace('"format_version": 3', '"format_version": 2'),
    "thresholds do not rise": POINTS.replace("7.5", "2.5"),
    "valid integer": POINTS.replace(" 5,", " 5.5,"),
    "unit: Input should be greater than 0": POINTS.replace("12.5", "-12.5"),
    "truncated": TREE[:-20],
    "empty": " ",
    '"threshold" is repeated': TREE.replace('"threshold": 3', '"threshold": 9, "threshold": 3'),
    "not a finite number": TREE.replace("420.5", "NaN"),
    "no.threshold": TREE.replace('"threshold": 7.5', '"threshold": "high"'),
    "not a JSON object": b"\x89PNG\xff",
    "no valid .format_version": '{"name": "other"}',
    "nested deeper": '{"a":' * 100_000,
    "limit of 64 levels": '{"a":' * 65 + "1" + "}" * 65,
}


@pytest.mark.parametrize("reason", REFUSALS)
def test_an_unusable_file_is_refused_with_the_reason(reason, load):
    with pytest.raises(TreesurrError, match=f"endpoint.json.*{reason}"):
        load(REFUSALS[reason])


def test_an_oversized_file_is_refused(load):
    with pytest.raises(TreesurrError, match="limit of 16 MiB"):
        load(TREE + " " * MOST_BYTES)


def assert_refused_or_unchanged(load, content):
    try:
        endpoint = load(content)
    except TreesurrError as error:
        assert str(error).isprintable()
    else:
        assert endpoint == tree()


@given(st.integers(0, len(TREE)), st.integers(0, 40), st.binary(max_size=4))
def test_damage_to_any_bytes_is_refused_or_changes_nothing(load, start, length, inserted):
    content = TREE.encode()
    assert_refused_or_unchanged(load, content[:start] + inserted + content[start + length :])


def places(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(child, dict | list):
            yield from places(child)


@given(st.data(), JSON_VALUES)
def test_an_edit_to_any_value_is_refused_or_changes_nothing(load, data, value):
    document = json.loads(TREE)
    parent, key = data.draw(st.sampled_from(list(places(document))))
    parent[key] = value
    assert_refused_or_unchanged(load, json.dumps(document))


@pytest.mark.parametrize("content", [TREE, TREE[:-9], "id,arm\n"], ids=["other", "cut", "data"])
def test_only_force_replaces_something_else(content, tmp_path):
    path = tmp_path / "e.json"
    path.write_text(content)
    with pytest.raises(TreesurrError, match="--force"):
        linear().save(path)
    assert path.read_text() == content
    linear().save(path, force=True)
    assert load_endpoint(path) == linear()


def test_the_same_rule_may_be_saved_again(tmp_path):
    tree().save(tmp_path / "e.json")
    tree().with_cautions("New.").save(tmp_path / "e.json")
    assert load_endpoint(tmp_path / "e.json").record.cautions == ("New.",)


def test_a_file_name_that_is_not_unicode_can_be_recorded(tmp_path):
    record = tree().record.model_copy(update={"cautions": ("caf\udce9.csv",)})
    replace(tree(), record=record).save(tmp_path / "e.json")
    assert load_endpoint(tmp_path / "e.json").record == record


def chain(depth):
    node = 0
    for threshold in range(depth):
        node = split("x", threshold, node, 1)
    return locked(TreeRule(variables=[Variable(name="x")], tree=node))


def test_a_tree_too_deep_to_read_back_is_not_written(tmp_path):
    chain(61).save(tmp_path / "deepest.json")
    with pytest.raises(TreesurrError, match="nested deeper"):
        chain(62).save(tmp_path / "e.json")
    assert [path.name for path in tmp_path.iterdir()] == ["deepest.json"]
