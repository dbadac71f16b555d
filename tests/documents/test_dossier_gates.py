"""The dossier's definition of an endpoint with gates, event times and limits."""

from types import SimpleNamespace

import pytest

from tests.endpoint import made_up
from tests.trials import study_of
from treesurr.documents.dossier import definition as section
from treesurr.study.config import ProtocolSection


@pytest.mark.parametrize(
    ("endpoint", "protocol", "example"),
    [
        (
            made_up.gated_tree(),
            [
                "If Died by 180 days is yes, the score is 0. Otherwise, if "
                "Rescue therapy is yes, the score is 0.25",
                "the horizon, 1,825 days (5 years)",
                "the landmark, 180 days",
            ],
            "reaches leaf 2 and scores 0.7215.",
        ),
        (
            made_up.gated_linear(),
            ["restricted mean", "Otherwise it is computed", "no less than 180"],
            # 1400 − 8.5 × 100 + 2.25 × 90 − 310
            "('Score', '', '', '442.5')",
        ),
        (made_up.gates_alone(), ["Otherwise it is 0.7."], "scores 0.7"),
    ],
    ids=["tree", "linear", "gates alone"],
)
def test_the_protocol_and_the_example_state_what_comes_first(
    monkeypatch, endpoint, protocol, example
):
    monkeypatch.setattr(section, "objection", lambda _: [])
    blocks = section.definition(
        SimpleNamespace(
            study=study_of(), endpoint=endpoint, protocol=ProtocolSection(), observed={}
        )
    )
    assert all(words in blocks[-2].lines[0] for words in protocol)
    assert example in str(blocks)
