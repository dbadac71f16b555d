"""A trial's effect on the competing event, which the score counts in the treatment's favour."""

from treesurr.endpoint.arithmetic import event_flags
from treesurr.endpoint.record import Description
from treesurr.endpoint.text import moment
from treesurr.errors import caution
from treesurr.estimation.estimator import Estimate
from treesurr.estimation.incidence import Incidence
from treesurr.trial.table import Trial


def competing_effect(trial: Trial, description: Description) -> Estimate | None:
    """On its cumulative incidence by the landmark, under the trial's own design and covariates."""
    timed = next((each for each in trial.rule.event_times if each.competing), None)
    if timed is None:
        return None
    time, ending = trial.values[timed.time], event_flags(timed, trial.values[timed.event.name])
    found = Incidence.by(timed.landmark, trial.everyone, time, ending, trial.baseline)
    if found.is_raised:
        caution("competing-raised", when=moment(timed.landmark, description.outcome.unit))
    return found.effect
