"""One comparison of two arms: its effect on the score, and what that says of the outcome."""

from dataclasses import dataclass, replace

from treesurr.endpoint.endpoint import Endpoint
from treesurr.estimation.analysis_set import caution_on_clusters
from treesurr.estimation.estimator import Estimate
from treesurr.estimation.rubins_rules import pooled
from treesurr.figures import Interval
from treesurr.study.study import Study
from treesurr.trial.accounting import caution_on_missing, check_scored
from treesurr.trial.competing import competing_effect
from treesurr.trial.forecasting import Forecaster
from treesurr.trial.imputing import Strategy, completed_tables, has_gaps
from treesurr.trial.slips import caution_on_slips
from treesurr.trial.subjects import Subjects
from treesurr.trial.table import Trial


@dataclass(frozen=True, eq=False)
class Effects:
    """`by_table` has the effect on the score in each of the `tables`: one, or one an imputation."""

    trial: Trial
    tables: list[Subjects]
    by_table: list[Estimate]
    on_score: Estimate
    on_outcome: Estimate | None
    outcome_method: str | None
    predicted: Interval | None
    forecaster: Forecaster
    competing: Estimate | None


def effects_in(
    trial: Trial, endpoint: Endpoint, strategy: Strategy | None, study: Study | None
) -> Effects:
    """Estimate them, and caution on what weakens them."""
    if strategy is not None and has_gaps(trial):
        tables = completed_tables(trial, strategy)
    else:
        check_scored(trial)
        tables = [trial.subjects(trial.values)]
    by_table = [table.contrast() for table in tables]
    found = pooled(by_table)
    caution_on_missing(trial, tables[0], imputing=strategy is not None)
    caution_on_slips(trial, strategy.auxiliary if strategy else (), study)
    trial.design.take(tables[0].row[tables[0].counted]).caution_on_one_arm()
    if trial.plan.cluster:
        caution_on_clusters(found.df, "The trial")
    on_outcome, method, forecaster = None, None, Forecaster.of(endpoint)
    if study is not None:
        # Imported here so that an analysis without a study never waits for scikit-learn.
        from treesurr.learners.learned_effects import learned_effects
        from treesurr.trial.outcome_interval import effect_on_outcome

        on_outcome, method = effect_on_outcome(endpoint, study, trial, tables, found)
        if forecaster.effects is None:
            forecaster = replace(forecaster, effects=learned_effects(study, endpoint.rule))
    relation = forecaster.relation
    prediction = relation.predict(found.effect, found.std_error) if relation else None
    competing = competing_effect(trial, endpoint.description)
    return Effects(
        trial, tables, by_table, found, on_outcome, method, prediction, forecaster, competing
    )
