"""Small made-up endpoints for the tests."""

from dataclasses import replace

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Arm, Column, Description, Record, SolverStatus, SurvivalScale
from treesurr.endpoint.rule import (
    EventTime,
    Gate,
    Item,
    Leaf,
    LinearRule,
    PointRule,
    Split,
    Term,
    TreeRule,
    Variable,
)

VARIABLES = (
    Variable(name="crp"),
    Variable(name="fever", kind="yes-no"),
    Variable(name="pain", kind="ordinal", levels=("none", "mild", "severe")),
)
COLUMNS = (
    Column(name="crp", label="C-reactive protein", unit="mg/L", low=0, high=200),
    Column(name="fever", label="Fever"),
    Column(name="pain", label="Pain"),
)


def split(variable, threshold, yes, no):
    yes, no = (node if isinstance(node, Split) else Leaf(value=node) for node in (yes, no))
    return Split(variable=variable, threshold=threshold, yes=yes, no=no)


def locked(rule, columns=(), arms=("Active", "Placebo"), outcome="Walking distance"):
    leaves = range(1, rule.size + 1) if isinstance(rule, TreeRule) else ()
    counts = [10 * leaf for leaf in leaves], [20 for _ in leaves]
    treated, control = (
        Arm(name=name, subjects=sum(each) or 100, leaf_subjects=each)
        for name, each in zip(arms, counts, strict=True)
    )
    description = Description(
        outcome=Column(name="y", label=outcome, unit="m"),
        columns=columns,
        treated=treated,
        control=control,
    )
    solver = SolverStatus(solver="none", proven_optimal=False, claim="Made up for a test.")
    return Endpoint(rule, description, Record(method="made-up", seed=0, solver=solver))


def tree():
    high = split("crp", 7.5, 380, split("pain", 1, 301.25, -12))
    root = split("crp", 3, split("fever", 0.5, 420.5, 395), high)
    return locked(TreeRule(variables=VARIABLES, tree=root), COLUMNS)


def linear():
    coefficients = {"crp": -0.25, "fever": 12, "pain": -30.5}
    terms = [Term(variable=name, coefficient=value) for name, value in coefficients.items()]
    return locked(LinearRule(variables=VARIABLES, intercept=400, terms=terms), COLUMNS)


def points():
    items = [
        Item(variable="crp", thresholds=(3, 7.5), points=(5, 2, 0)),
        Item(variable="fever", thresholds=(0.5,), points=(1, 0)),
        Item(variable="pain", thresholds=(1,), points=(3, 0)),
    ]
    return locked(PointRule(variables=VARIABLES, intercept=300, unit=12.5, items=items), COLUMNS)


def constant():
    return locked(TreeRule(variables=(), tree=Leaf(value=3.5)))


def stump(column, **words):
    rule = TreeRule(variables=[Variable(name=column.name)], tree=split(column.name, 1.5, 0, 1))
    return locked(rule, [column], **words)


def full_tree(columns, **words):
    """A complete tree that asks about one column at each depth."""

    def grow(depth, position):
        if depth == len(columns):
            return 300 + 12.5 * position
        children = (grow(depth + 1, 2 * position + side) for side in (0, 1))
        return split(columns[depth].name, 40.5 + position, *children)

    variables = [Variable(name=column.name) for column in columns]
    return locked(TreeRule(variables=variables, tree=grow(0, 0)), columns, **words)


DIED = EventTime(
    time="os_days", event=Variable(name="died", kind="yes-no"), events=[1], landmark=180
)
PROGRESSED = EventTime(time="pfs_days", event=Variable(name="CNSR"), events=[0], landmark=180)
STATUS = Variable(name="status", kind="ordinal", levels=("0", "1", "2"))
TIMED_COLUMNS = (
    *COLUMNS,
    Column(name="os_days", label="Overall survival", unit="days", low=0, high=2000),
    Column(name="died", label="Died"),
    Column(name="rescued", label="Rescue therapy"),
    Column(name="pfs_days", label="Time to progression", unit="days", low=0, high=900),
    Column(name="CNSR", label="Progression censored", low=0, high=1),
)


def surviving(rule, measure="survival", horizon=1825, outcome=TIMED_COLUMNS[3]):
    """The rule as an endpoint for a time to an event, with five subjects an arm at each gate."""
    endpoint = locked(rule, TIMED_COLUMNS)
    stopped = (5,) * len(rule.gates)
    changes = {
        side: arm.model_copy(
            update={"gate_subjects": stopped, "subjects": arm.subjects + sum(stopped)}
        )
        for side in ("treated", "control")
        for arm in [getattr(endpoint.description, side)]
    }
    scale = SurvivalScale(
        measure=measure,
        landmark=rule.event_times[0].landmark if rule.event_times else 0,
        horizon=horizon,
    )
    changes |= {"outcome": outcome, "survival": scale}
    return replace(endpoint, description=endpoint.description.model_copy(update=changes))


def _ahead(death):
    gates = [Gate(variable="died", score=death), Gate(variable="rescued", score=death + 0.25)]
    variables = [VARIABLES[0], Variable(name="pfs_days"), Variable(name="CNSR", kind="yes-no")]
    return {"variables": variables, "event_times": [DIED, PROGRESSED], "gates": gates}


def gated_tree():
    root = split("CNSR", 0.5, split("crp", 3, 0.8125, 0.7215), split("pfs_days", 90, 0.31, 0.5))
    return surviving(TreeRule(tree=root, **_ahead(0)))


def gated_linear():
    coefficients = {"crp": -8.5, "pfs_days": 2.25, "CNSR": -310}
    terms = [Term(variable=name, coefficient=value) for name, value in coefficients.items()]
    rule = LinearRule(intercept=1400, terms=terms, limits=(180, 1825), **_ahead(96.5))
    return surviving(rule, "rmst")


def blank_if_never(form):
    """The day of a relapse, which has no event column."""
    variables = [VARIABLES[0], Variable(name="relapse", cut_at=180)]
    ahead = {
        "variables": variables,
        "event_times": [DIED],
        "gates": [Gate(variable="died", score=0)],
    }
    if form == "tree":
        return surviving(
            TreeRule(tree=split("relapse", 179, 0.3, split("crp", 3, 0.8, 0.7)), **ahead)
        )
    terms = [Term(variable="relapse", coefficient=0.002), Term(variable="crp", coefficient=-0.01)]
    return surviving(LinearRule(intercept=0.4, terms=terms, limits=(0, 1), **ahead))


def competing_and_flags():
    """Status 1 competes with status 2, and rescue and progression are flags of Y or blank."""
    timed = EventTime(time="os_days", event=STATUS, events=[2], competing=[1], landmark=180)
    progressed = Variable(name="progressed", kind="yes-no")
    scores = {"status": 0, "status (competing)": 1, "rescued": 0.25}
    rule = TreeRule(
        variables=[VARIABLES[0], progressed],
        event_times=[timed, EventTime(time="pfs_days", event=progressed, events=[1], landmark=180)],
        gates=[Gate(variable=name, score=score) for name, score in scores.items()],
        flags=["rescued", "progressed"],
        tree=split("progressed", 0.5, split("crp", 3, 0.8125, 0.7215), 0.31),
    )
    return surviving(rule)


def gates_alone():
    """Death is status 2 of a coded column, and nothing is asked of those who pass."""
    timed = EventTime(time="futime", event=STATUS, events=[2], landmark=180)
    gates = [Gate(variable="status", score=0)]
    rule = TreeRule(variables=(), tree=Leaf(value=0.7), event_times=[timed], gates=gates)
    return surviving(rule, outcome=Column(name="futime"))
