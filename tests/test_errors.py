import pickle

import pytest

import treesurr as ts
from treesurr.errors import Weight, by_weight, collecting, holding, old_caution, weight_of


def test_cautions_come_once_each_by_weight_and_otherwise_in_order():
    with collecting() as told:
        old_caution(Weight.NOTE.of("note"), "first", Weight.FATAL.of("fatal"), "second")
    assert by_weight(*told, "fatal", "first") == ("fatal", "first", "second", "note")


def test_a_weight_survives_the_trip_to_another_process():
    assert weight_of(pickle.loads(pickle.dumps(Weight.BIAS.of("x")))) is Weight.BIAS


def test_held_cautions_are_told_even_after_a_refusal():
    with pytest.warns(ts.TreesurrWarning, match="why"), pytest.raises(ts.TreesurrError), holding():
        old_caution(Weight.FAULT.of("why"))
        raise ts.TreesurrError("no")
