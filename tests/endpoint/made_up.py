"""Small made-up endpoints for the tests."""

from treesurr.endpoint.endpoint import Endpoint
from treesurr.endpoint.record import Arm, Column, Description, Record, SolverStatus
from treesurr.endpoint.rule import Leaf, LinearRule, Split, Term, TreeRule, Variable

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
