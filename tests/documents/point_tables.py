"""Made-up point tables."""

from tests.endpoint import made_up
from treesurr.endpoint.record import Column
from treesurr.endpoint.rule import Item, PointRule, Variable


def item(variable, thresholds, points):
    return Item(variable=variable, thresholds=thresholds, points=points)


def plain(**changes):
    items = [
        item("crp", (3, 7.5, 40), (7, 4, 0, 2)),
        item("fever", (0.5,), (3, 0)),
        item("pain", (0.5, 1.5), (5, 1, 0)),
    ]
    given = {"variables": made_up.VARIABLES, "intercept": 300.1, "unit": 7.3, "items": items}
    return made_up.locked(PointRule(**given | changes), made_up.COLUMNS)


def gated():
    """A time to an event, with both limits within reach."""
    items = [
        item("crp", (3, 10), (6, 2, 0)),
        item("pfs_days", (90,), (0, 4)),
        item("CNSR", (0.5,), (3, 0)),
    ]
    ahead = made_up.gated_tree().rule.model_dump(include={"variables", "event_times", "gates"})
    rule = PointRule(intercept=-0.05, unit=0.087, items=items, limits=(0, 1), **ahead)
    return made_up.surviving(rule)


def no_items():
    return made_up.locked(PointRule(variables=(), intercept=2.5, unit=1, items=()))


def named_like_the_steps():
    """Columns with the names that the exported code would give to its own values."""
    names = ["x", "points x", "total points", "sum"]
    items = [item(name, (0.3,), (0, 2**at)) for at, name in enumerate(names)]
    variables = [Variable(name=name) for name in names]
    rule = PointRule(variables=variables, intercept=0.1, unit=0.1, items=items, limits=(0, 1))
    return made_up.locked(rule)


def with_cuts(cuts, label="Marker {} at week 12", unit="mg/dL"):
    """An item for each of these numbers of cuts."""
    columns = [Column(name=f"m{j}", label=label.format(j), unit=unit) for j in range(len(cuts))]
    items = [
        item(column.name, [12.25 * (k + 1) for k in range(n)], [3 * k for k in range(n + 1)])
        for column, n in zip(columns, cuts, strict=True)
    ]
    variables = [Variable(name=column.name) for column in columns]
    rule = PointRule(variables=variables, intercept=-12.35, unit=0.417, items=items)
    return made_up.locked(rule, columns)


def awkward():
    label = '#panic("x") *{{a|b}}* <b>&amp; \\N $x$ ]] \u202e\n' + "W" * 50 + " long" * 12 + " {}"
    return with_cuts([2, 9, 1], label, "</script> µg")
