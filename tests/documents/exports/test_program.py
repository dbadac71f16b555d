"""Generated endpoints with awkward words, and the means to run their exported code."""

import functools
import os
import sqlite3
import subprocess

import numpy as np
import pandas as pd

import treesurr as ts
from tests.documents import point_tables
from tests.endpoint import made_up
from tests.optional import need_module, need_postgres, need_program
from treesurr.documents.exports.cases import example_cases
from treesurr.endpoint.record import Column
from treesurr.endpoint.rule import (
    AllOf,
    AnyOf,
    Clause,
    EventTime,
    Gate,
    Line,
    LinearRule,
    LineRule,
    PointRule,
    Term,
    TreeRule,
    Variable,
)

NAMES = [
    *("crp", "score", "test_case", "expected_score", "Week 4 (mg/dL)", "größe", "血圧", "2nd"),
    *('say "hi"', "it's", "back\\slash", "a */ b; /* c", "&x %y", "=1+1", "select", "if", "_N_"),
    *("a.b", "a_b", "x" * 40, "x" * 41, "$rule", "two\nlines", "a,b", "t", "data", "-- c", "😀"),
]
LABELS = [
    *("*/ x = 1; /*", "a\nraise SystemExit\nstop('x')\r", "%put &x; 'open", "]]> <b> -->", "/*/"),
    *("µg/L ≤ 5", "long " * 90, "ends with \\", '""" \0 \u2028 $x', "coding: ascii", "y" * 300),
]
LEVELS = [
    ("None", "Mild", "Very severe"),
    ("-", "+", "++", "'+"),
    ("Élevé", "très ÉLEVÉ", "Groß", "高"),
    ("1", "2", "100000"),
    ("it's", 'a "b"', "&c %d; */", "e\\f", "long " * 60 + "é"),
    ("low", "N/A", "high"),
]
# R and SQLite misread the shortest forms of the first two.
NUMBERS = [0.00116619, -0.000964643, 0.1, 0.3, 7.5, -2, 0, 3e-9, 2e10, 1e20, 1 / 3, 123456.789]


def _endpoint(seed, gated=False, points=False, lines=False):
    rng = np.random.default_rng(seed)

    def pick(items):
        return items[rng.integers(len(items))]

    variables = []
    for step in range(4):
        name, kind = (
            NAMES[(2 * seed + step) % len(NAMES)],
            pick(["number"] * 2 + ["yes-no", "ordinal"]),
        )
        levels = LEVELS[seed // 2 % len(LEVELS)] if kind == "ordinal" else ()
        variables.append(Variable(name=name, kind=kind, levels=levels))
    ahead = {}
    if gated:
        names = [NAMES[(2 * seed + step) % len(NAMES)] for step in range(4, 9)]
        times = [_event_time(*names[at : at + 2], seed + at // 2, pick) for at in (0, 2)]
        asked = rng.permutation([names[1], names[4]])[: seed % 4]
        gates = [Gate(variable=str(name), score=pick(NUMBERS)) for name in asked]
        ahead = {"event_times": times, "gates": gates}
        variables[2:] = [Variable(name=names[2]), Variable(name=names[3], kind="yes-no")]
    columns = [Column(name=v.name, label=pick(LABELS), unit=pick(LABELS)) for v in variables]
    used = set()

    def grow(depth):
        if depth == 0 or (depth < 3 and rng.random() < 0.25):
            return pick(NUMBERS) + int(rng.integers(3))
        variable = pick(variables)
        used.add(variable.name)
        cuts = NUMBERS if variable.kind == "number" else [0, 0.5, 1, 2][: len(variable.levels) or 2]
        return made_up.split(variable.name, pick(cuts), grow(depth - 1), grow(depth - 1))

    def item(variable):
        codes = np.arange(len(variable.levels) - 1 if variable.levels else 1) + 0.5
        cuts = np.unique(rng.choice(NUMBERS if variable.kind == "number" else codes, 5))
        given = rng.integers(20, size=len(cuts) + 1)
        return point_tables.item(variable.name, cuts.tolist(), (given - given.min()).tolist())

    def condition(depth):
        if depth:
            parts = [condition(depth - 1), condition(0)]
            return AllOf(all=parts) if rng.random() < 0.5 else AnyOf(any=parts)
        used.add((variable := pick(variables)).name)
        signs = ["<=", ">"] if variable.kind == "yes-no" else ["<", "<=", ">", ">=", "==", "!="]
        cuts = {"number": NUMBERS, "yes-no": [0], "ordinal": [2]}[variable.kind]
        return Clause(variable=variable.name, sign=pick(signs), threshold=pick(cuts))

    if lines:
        asked = [Line(condition=condition(depth), value=pick(NUMBERS)) for depth in (2, 1, 0)]
        read = [v for v in variables if v.name in used]
        rule = LineRule(variables=read, lines=asked, otherwise=4, **ahead)
    elif points:
        sizes = {"intercept": pick(NUMBERS), "unit": pick([0.00116619, 0.1, 1 / 3, 7.5])}
        limits = (-0.000964643, 7.5) if gated and seed % 2 else None
        items = list(map(item, variables))
        rule = PointRule(variables=variables, items=items, limits=limits, **sizes, **ahead)
    elif seed % 3:
        tree = grow(4)
        rule = TreeRule(variables=[v for v in variables if v.name in used], tree=tree, **ahead)
    else:
        terms = [Term(variable=v.name, coefficient=pick(NUMBERS)) for v in variables]
        rule = LinearRule(variables=variables, intercept=pick(NUMBERS), terms=terms, **ahead)
        if gated and seed % 2:
            rule = rule.model_copy(update={"limits": (-0.000964643, 2e10)})
    return made_up.locked(rule, columns, outcome=pick(LABELS))


def _event_time(time, event, choice, pick):
    kind, levels, events = [
        ("yes-no", (), [1]),
        ("number", (), [0]),
        ("ordinal", ("0", "1", "2"), [1, 2]),
        ("yes-no", (), [0]),
        ("ordinal", LEVELS[0], [1]),
    ][choice % 5]
    event = Variable(name=event, kind=kind, levels=levels)
    landmark = pick([0.00116619, 0.3, 7.5, 123456.789])
    return EventTime(time=time, event=event, events=events, landmark=landmark)


@functools.cache
def endpoints():
    no_terms = made_up.locked(LinearRule(variables=(), intercept=-2.5, terms=()))
    fixed = [made_up.tree(), made_up.linear(), made_up.constant(), no_terms]
    fixed += [made_up.gated_tree(), made_up.gated_linear(), made_up.gates_alone()]
    fixed += [point_tables.plain(), point_tables.gated(), point_tables.no_items()]
    fixed += [point_tables.named_like_the_steps(), made_up.competing_and_flags()]
    generated = [_endpoint(seed) for seed in range(28)]
    generated += [_endpoint(seed, gated=True) for seed in range(13)]
    generated += [_endpoint(seed, gated=seed % 3 == 0, points=True) for seed in range(0, 14, 2)]
    generated += [_endpoint(seed, gated=True, points=True) for seed in (3, 9)]
    generated += [made_up.blank_if_never(form) for form in ("tree", "linear")]
    return fixed + generated + [_endpoint(seed, gated=seed > 4, lines=True) for seed in range(2, 8)]


@functools.cache
def subjects(position):
    """The endpoint's own cases, then rows at and one float beside every threshold."""
    endpoint, rng = endpoints()[position], np.random.default_rng(position)
    table = pd.DataFrame({"id": range(60)})
    landmarks = endpoint.rule.landmarks
    for variable in endpoint.rule.inputs:
        if variable.name in landmarks:
            times = np.abs([*NUMBERS, *[landmarks[variable.name]] * 8, *[1e6] * 8, np.nan])
            cells = np.concatenate([times, np.nextafter(times, 0), np.nextafter(times, np.inf)])
            cells[(cells > 0) & (cells < 1e-300)] = 0
        elif variable.name in endpoint.rule.never_negative:
            cells = np.array([0, 0, 1, 2, np.nan])
        elif variable.kind == "number":
            beside = [np.nextafter(NUMBERS, end) for end in (-np.inf, np.inf)]
            cells = np.concatenate([NUMBERS, *beside, [np.nan] * 3])
        else:
            words = variable.levels or ("No", "yes", "N", "y", "true", "False", "0", "1")
            varied = [form for word in words for form in (word, f" {word.upper()} ", word.lower())]
            cells = np.array([*varied, None, " NA"], dtype=object)
        table[variable.name] = rng.choice(cells, len(table))
    cases = example_cases(endpoint)[endpoint.variables]
    table = pd.concat([cases, table, *_beside_cuts(endpoint.rule, cases)], ignore_index=True)
    return table.assign(id=range(len(table)))


def _beside_cuts(rule, cases):
    """For a point table, the typical subject moved to each cut and to one float on either side."""
    numbers = {variable.name for variable in rule.variables if variable.kind == "number"}
    for split in rule.splits() if rule.unit else ():
        if split.variable in numbers:
            values = np.nextafter(split.threshold, [-np.inf, split.threshold, np.inf])
            if split.variable in rule.never_negative:
                values = values[values > 1e-300]
            yield cases.iloc[[0] * len(values)].assign(**{split.variable: values})


def python_score(endpoint):
    namespace = {}
    exec(compile(ts.export(endpoint, "python").encode(), "score.py", "exec"), namespace)
    return namespace["score"]


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def connect(engine):
    if engine == "sqlite":
        return sqlite3.connect(":memory:")
    if engine == "postgres":
        return need_postgres()
    return need_module("duckdb").connect(config={"threads": 1})


def is_postgres(database):
    return type(database).__module__.startswith("psycopg")


def sql_scores(database, endpoint, types, rows):
    """The last column of the exported query, on a new table with these column types."""
    database.execute("DROP TABLE IF EXISTS trial")
    database.execute(f"CREATE TABLE trial ({', '.join(f'{quoted(n)} {types[n]}' for n in types)})")
    mark = "%s" if is_postgres(database) else "?"
    marks = ", ".join([f"({', '.join([mark] * len(types))})"] * len(rows))
    database.execute(f"INSERT INTO trial VALUES {marks}", [cell for row in rows for cell in row])
    return [row[-1] for row in database.execute(ts.export(endpoint, "sql")).fetchall()]


def run_r(folder, script, locale="C"):
    """The lines that the script prints. Any warning is an error."""
    (folder / "main.R").write_text("options(warn = 2)\n" + script, "ascii")
    command = [need_program("Rscript"), "--vanilla", "--default-packages=utils", "main.R"]
    environment = os.environ | {"LC_ALL": locale}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, timeout=100)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done.stdout.decode().splitlines()


def test_the_generated_endpoints_use_every_awkward_name_and_set_of_levels():
    variables = [variable for endpoint in endpoints() for variable in endpoint.rule.variables]
    assert {variable.name for variable in variables} >= set(NAMES)
    assert {variable.levels for variable in variables} >= set(LEVELS)
