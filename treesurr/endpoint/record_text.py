"""What an endpoint stands in for and how it was learned, in words."""

from treesurr.endpoint.record import Description, Record
from treesurr.endpoint.text import harmless, titled
from treesurr.errors import counted

_FACTS = {
    "model": "",
    "weighting": "",
    "held_out_r2": "held-out R²",
    "share_extreme": "share outside 0.05 to 0.95",
    "clip": "clipped to",
    "clipped": "subjects clipped",
    "effective_sample_size": "effective sample size",
    "checks": "checks on held-out subjects",
    "arms_failing": "arms that fail them",
}


def heading(description: Description) -> str:
    """What the endpoint stands in for."""
    return f"Surrogate endpoint for {titled(description.outcome)}"


def learned_from(description: Description) -> str:
    """The size of each arm in the learning data."""
    treated, control = description.treated, description.control
    return harmless(
        f"Learned from {counted(treated.subjects, 'subject')} in the treated arm ({treated.name}) "
        f"and {control.subjects:,} in the control arm ({control.name})."
    )


def nuisance_lines(record: Record) -> list[str]:
    """A line for each nuisance: the model chosen, overlap, clipping, effective sample size."""
    return [
        harmless(f"{name.capitalize()}: ")
        + "; ".join(
            harmless(f"{_FACTS.get(key, key)} {fact}".strip()) for key, fact in facts.items()
        )
        for name, facts in record.nuisances.items()
        if isinstance(facts, dict)
    ]
