"""Whether a column's value labels give its codes the meaning that they had in another table."""

import re
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from treesurr.endpoint.checks import means_missing, quoted, value_labels
from treesurr.endpoint.record import Column
from treesurr.errors import TreesurrError, caution, listing
from treesurr.report.numbers import plain
from treesurr.tables.columns import distinct_texts, is_number, matching_names
from treesurr.tables.words import TWO_VALUED, YES_NO, normalized

_ANSWERS = {word: answer for word, answer in YES_NO.items() if not word.isdigit()} | {
    normalized(word).replace("-", " "): answer
    for pair in TWO_VALUED
    if "Normal" not in pair  # A column may as well ask whether something is normal.
    for answer, word in enumerate(pair)
}
_NEGATION = re.compile(r"^(?:no|not|non|never|without)\b[ -]*")
_LEARNING = "the endpoint's learning data"


def _wording(code: str, label: str) -> str:
    """A label without its code in front, as in "1 = Yes", and without punctuation between words."""
    text = re.sub(rf"^[(\[]?{re.escape(code)}(?:[)\]:=]|\.? [-=:]?|\.(?=\D))\s*", "", label)
    return normalized(re.sub(r"(?<=[^\W\d])[_-]+(?=[^\W\d])", " ", text or label))


def _answer(wording: str) -> int | None:
    """0 for a label that denies something, 1 for one that affirms it, and otherwise None."""
    if wording in _ANSWERS:
        return _ANSWERS[wording]
    return 0 if _NEGATION.match(wording) else None


def _meanings(labels: Mapping[str, str]) -> dict[str, str]:
    return {
        code: _wording(code, label)
        for code, label in labels.items()
        if label and not means_missing(label)
    }


def _answers(meanings: Mapping[str, str]) -> dict[int, str]:
    """The codes for no and yes, if there are two codes and their labels tell which is which."""
    told = {a: code for code, word in meanings.items() if (a := _answer(word)) is not None}
    if len(meanings) != 2 or not told:
        return {}
    answer, code = next(iter(told.items()))
    is_contrary = len(told) == 2 or [*map(_answer, meanings.values())].count(None) == 1
    return {answer: code, 1 - answer: min(meanings.keys() - {code})} if is_contrary else {}


def check_same_coding(
    cells: pd.Series, known: Mapping[str, str], elsewhere: str, where: str = "this table"
) -> None:
    """Refuse labels that have other codes than the `known` ones; caution on labels that differ.

    Only the codes that occur among the `cells` count.
    """
    labels = value_labels(cells)
    ours, theirs = _meanings(labels), _meanings(known)
    if not (ours and theirs) or ours == theirs:
        return
    held = {*distinct_texts(cells)[1]}
    changed = {
        code: word for code, word in ours.items() if code in held and theirs.get(code) != word
    }
    answers, others = _answers(ours), _answers(theirs)
    is_moved = not {*changed.values()}.isdisjoint(theirs.values())
    if is_moved or (answers and others and answers != others):
        raise TreesurrError(
            f'Column "{cells.name}" has the value labels {quoted(labels)} in {where}, but '
            f"{quoted(known)} in {elsewhere}. Recode it to match, with its labels (in Python, "
            'table.attrs["value_labels"]).'
        )
    if changed.keys() & theirs.keys() and not (answers and others):
        _caution(cells, quoted(labels), quoted(known), elsewhere, where)


def shared_labels(
    frames: Sequence[pd.DataFrame], names: Iterable[str], places: Sequence[str]
) -> dict[str, dict[str, str]]:
    """The value labels of these columns, which must agree in all the tables that have any."""
    shared: dict[str, dict[str, str]] = {}
    for name in dict.fromkeys(names):
        earlier: dict[str, dict[str, str]] = {}
        for frame, place in zip(frames, places, strict=True):
            for found in matching_names(frame, name)[:1]:
                for elsewhere, known in earlier.items():
                    check_same_coding(frame[found], known, elsewhere, place)
                if labels := value_labels(frame[found]):
                    earlier[place], shared[name] = labels, labels | shared.get(name, {})
    return shared


def check_as_in_study(frame: pd.DataFrame, labels: Mapping[str, Mapping[str, str]]) -> None:
    """`check_same_coding` for whichever of a study's labelled columns the table has."""
    for name, known in labels.items():
        for found in matching_names(frame, name)[:1]:
            check_same_coding(frame[found], known, "the study")


def check_as_learned(cells: pd.Series, learned: Column) -> None:
    """As `check_same_coding`. Where only one side has labels, the other's values must fit them."""
    known, labels = dict(learned.codes), value_labels(cells)
    check_same_coding(cells, known, _LEARNING)
    if bool(known) == bool(labels) or learned.low is None or learned.high is None:
        return
    codes = [float(code) for code in _meanings(known or labels) if is_number(code)]
    if len(codes) < 2:
        return
    values = {float(text) for text in distinct_texts(cells)[1] if text and is_number(text)}
    outside = sorted(value for value in values if not learned.low <= value <= learned.high)
    if known and min(codes) <= learned.low and learned.high <= max(codes):
        if strange := [value for value in outside if not min(codes) <= value <= max(codes)]:
            _caution(cells, f"the values {listing(map(plain, strange))}", quoted(known))
    elif labels and values <= {*codes}:
        is_reversed = _answers(_meanings(labels)) == {0: "1", 1: "0"}
        if is_reversed or (outside and learned.high - learned.low == max(codes) - min(codes)):
            span = f"unlabelled values from {plain(learned.low)} to {plain(learned.high)}"
            _caution(cells, quoted(labels), span)


def _caution(
    cells: pd.Series, here: str, there: str, elsewhere: str = _LEARNING, where: str = "this table"
) -> None:
    caution(
        "labels-differ", column=cells.name, here=here, there=there, where=where, elsewhere=elsewhere
    )
