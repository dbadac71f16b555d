"""Rules that are judged beside the learned ones: an accepted endpoint, or an amended one's origin.

A named rule may read a column that is no surrogate of the study. It then gets a study of its own,
of the same subjects with that column added, so that nothing that the methods learn is changed.
"""

import difflib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from treesurr.endpoint.conditions import BARE_NAME, QUOTED, TICKED
from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.language import name_text, origin_lines, origin_of, plain_text, rule_lines
from treesurr.endpoint.rule import Variable
from treesurr.errors import TreesurrError, caution, collecting, pass_on
from treesurr.evaluation.cross_fit import HeldOut, score_held_out
from treesurr.learners.stated import StatedRule, off_scale_cautions
from treesurr.study.roles import by_column, measure
from treesurr.study.study import Study
from treesurr.tables.columns import as_frame, find_column, matching_names

ORIGINAL = "original"
_WORDS = re.compile(rf"#.*|{QUOTED}|(?P<name>{TICKED}|\b{BARE_NAME})")


@dataclass(frozen=True, eq=False)
class NamedRule:
    """A rule's `learner`, and the `study` with the `further` columns that it reads."""

    learner: StatedRule
    study: Study
    further: tuple[Variable, ...]


def named_rules(
    study: Study, rules: Mapping[str, Any] | None, *, like: Any = None, seed: int
) -> dict[str, NamedRule]:
    """Each rule, checked. A text's ? is fitted with the nuisance models of the learner `like`."""
    if not isinstance(rules, Mapping | None):
        raise TreesurrError(
            'rules must give each rule a name, as in {"usual": "crp < 7: ?\\notherwise: ?"}; '
            f"got {rules!r:.80}."
        )
    found = {}
    for name, rule in (rules or {}).items():
        if isinstance(rule, Endpoint):
            named, copy = origin_lines(rule.rule, rule.record)
            rule = "\n".join([*rule_lines(rule.rule), *named, *copy])
        if isinstance(rule, str):
            rule = StatedRule(rule, nuisances=getattr(like, "nuisances", None), random_state=seed)
        if not isinstance(rule, StatedRule):
            raise TreesurrError(
                f'The rule "{name}" must be text, a StatedRule or an endpoint; got {rule!r:.80}.'
            )
        try:
            found[str(name)] = own = _on_scale(str(name), _checked(study, rule))
        except TreesurrError as error:
            raise TreesurrError(f'In the rule "{name}": {error}') from None
        gaps = own.study.cohort.imputed[:, len(study.surrogates) :].sum(axis=0).tolist()
        for variable, lacking in zip(own.further, gaps, strict=True):
            if lacking:
                caution("rule-column-imputed", rule=name, column=variable.name, subjects=lacking)
    return found


def with_the_original(learner: Any, texts: Mapping[str, str], study: Study) -> dict[str, str]:
    """The texts, after that of the rule from which the learner's was amended, if it can be judged.

    It cannot if the study lacks one of its columns or gates.
    """
    origin = origin_of(text) if (text := getattr(learner, "rule", None)) else None
    if origin is None or origin.rule is None:
        return dict(texts)
    if ORIGINAL in texts:
        raise TreesurrError(f'"{ORIGINAL}" names the rule that was amended. Rename your own.')
    original = "\n".join([*rule_lines(origin.rule), *_comments_in(str(text))])
    try:
        with collecting():
            _checked(study, StatedRule(original))
    except TreesurrError:
        return dict(texts)
    return {ORIGINAL: original, **texts}


def _checked(study: Study, learner: StatedRule) -> NamedRule:
    tables, names = _tables_of(study), _names_in(str(learner.rule))
    offered = tables[0].drop(columns=_with_a_role(study, tables[0])) if tables else pd.DataFrame()
    columns = [column for name in names for column in matching_names(offered, name)]

    def reading(columns: Sequence[Any]) -> NamedRule:
        levels = by_column(tables, study.given.ordinal if study.given else None, "ordinal")
        further = tuple(
            study.as_rounded(measure(find_column(offered, c), levels.get(c)))
            for c in dict.fromkeys(columns)
        )
        wider = study.with_measurements(further, tables) if further else study
        learner.check(wider)
        return NamedRule(learner, wider, further)

    try:
        return reading(columns)
    except TreesurrError:
        # With a misspelt name's neighbours on offer, the same error suggests the right one.
        known = [*map(str, offered.columns)]
        near = [c for name in names for c in difflib.get_close_matches(name, known, 1, 0.8)]
        reading([*columns, *near])
        raise


def _on_scale(name: str, named: NamedRule) -> NamedRule:
    """A rule of two lines that score 1 and 0 is compared by its groups, with fitted scores.

    Its own are no values of the outcome, and would point the wrong way if a response is a fall.
    """
    statement = named.learner.statement(named.study)
    scores = [score for score in statement.scores if score is not None]
    if len(scores) < len(statement.scores):
        return named
    doubts = off_scale_cautions(statement.rule(scores), named.study)
    if doubts and sorted(scores) == [0, 1]:
        text = str(named.learner.rule)
        lines = list(written_lines(text))
        for at in [at for at, line in enumerate(lines) if ":" in _WORDS.sub("", line)][-2:]:
            lines[at] = lines[at].rpartition(":")[0] + ": ?"
        learner = clone(named.learner).set_params(rule="\n".join([*lines, *_comments_in(text)]))
        with suppress(TreesurrError):  # One of the groups is too small to fit.
            learner.check(named.study)
            caution("rule-scores-fitted", rule=name)
            return replace(named, learner=learner)
    pass_on(*(each.within(f'In the rule "{name}"') for each in doubts))
    return named


def _comments_in(text: str) -> list[str]:
    return [line for line in plain_text(text).splitlines() if line.lstrip().startswith("#")]


def _tables_of(study: Study) -> list[pd.DataFrame]:
    given = study.given
    return [t for t in (given.data, given.outcome_data) if t is not None] if given else []


def written_lines(text: str) -> tuple[str, ...]:
    """A rule's lines, without comments."""
    code = _WORDS.sub(lambda match: "" if match[0].startswith("#") else match[0], plain_text(text))
    return tuple(filter(None, map(str.strip, code.splitlines())))


def _names_in(text: str) -> list[str]:
    """The words outside comments and quotes that could be a column's name."""
    words = [match["name"] for match in _WORDS.finditer(text) if match["name"]]
    ticked = [word[1:-1].replace("``", "`") for word in words if word.startswith("`")]
    return [*ticked, *(word for word in words if name_text(word) == word)]


def _with_a_role(study: Study, table: pd.DataFrame) -> list[Any]:
    """The columns that the study reads already, or that are not known at its landmark."""
    roles = [study.treatment, study.outcome, *study.surrogates, *study.covariates]
    roles += [*study.design_columns, *study.gating.stated, *filter(None, [study.subject])]
    roles += study.population.columns
    if survival := study.survival:
        roles += [c for c in map(str, table) if survival.is_cut(c) or not survival.is_known(c)]
    return [column for name in roles for column in matching_names(table, name)]


def with_rules(
    held: HeldOut,
    rules: Mapping[str, NamedRule],
    *,
    n_folds: int = 5,
    holdout: float | None = None,
    trial: tuple[Study, Any] | None = None,
    seed: int,
    n_jobs: int | None = None,
) -> HeldOut:
    """`held`, ending in the rules' scores for its subjects. Those that it has are not made again.

    `trial` is the separate trial that was judged on, with its table.
    """
    methods = [name for name in held.fits if name not in rules]
    wanted = {name: rule for name, rule in rules.items() if name not in held.fits}
    for further in dict.fromkeys(rule.further for rule in wanted.values()):
        group = {name: rule for name, rule in wanted.items() if rule.further == further}
        own = score_held_out(
            next(iter(group.values())).study,
            {name: rule.learner for name, rule in group.items()},
            n_folds=n_folds,
            holdout=holdout,
            trial=trial and trial[0].with_measurements(further, [as_frame(trial[1])]),
            seed=seed,
            n_jobs=n_jobs,
        )
        row_of = {person: row for row, person in enumerate(own.cohort.person.tolist())}
        scores = own.scores[[row_of[person] for person in held.cohort.person.tolist()]]
        held = replace(held, scores=np.hstack([held.scores, scores]), fits=held.fits | own.fits)
        held = replace(held, hashes=held.hashes | own.hashes)
    return replace(held.of([*methods, *rules]), named=tuple(rules))
