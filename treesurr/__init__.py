"""Learn, lock and draw decision-tree surrogate endpoints for randomized trials.

Names are imported when first used, so that scoring a trial never waits for numba or scikit-learn.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from treesurr.endpoint import notebook as _notebook
from treesurr.version import __version__ as __version__

if TYPE_CHECKING:
    from treesurr.datasets.simulation import simulate as simulate
    from treesurr.datasets.star import load_star as load_star
    from treesurr.documents.diagram import render as render
    from treesurr.documents.exports.languages import export as export
    from treesurr.documents.plots import plot_effects as plot_effects
    from treesurr.documents.plots import plot_risk as plot_risk
    from treesurr.documents.survival_plots import plot_landmarks as plot_landmarks
    from treesurr.documents.tipping_plot import plot_tipping_point as plot_tipping_point
    from treesurr.documents.trial_plots import plot_trial_effects as plot_trial_effects
    from treesurr.documents.trial_plots import plot_trials as plot_trials
    from treesurr.endpoint.endpoint import Endpoint as Endpoint
    from treesurr.endpoint.endpoint import load_endpoint as load_endpoint
    from treesurr.errors import TreesurrError as TreesurrError
    from treesurr.errors import TreesurrWarning as TreesurrWarning
    from treesurr.evaluation.comparison import compare as compare
    from treesurr.evaluation.diagnostics import diagnose as diagnose
    from treesurr.evaluation.landmarks import compare_landmarks as compare_landmarks
    from treesurr.evaluation.meta.analysis import meta_analyze as meta_analyze
    from treesurr.learners.adjusted import AdjustedTree as AdjustedTree
    from treesurr.learners.baselines import OutcomeLinear as OutcomeLinear
    from treesurr.learners.baselines import OutcomeTree as OutcomeTree
    from treesurr.learners.baselines import SingleSurrogate as SingleSurrogate
    from treesurr.learners.bound import BoundLinear as BoundLinear
    from treesurr.learners.bound import BoundTree as BoundTree
    from treesurr.learners.index import SurrogateIndex as SurrogateIndex
    from treesurr.learners.sampling_linear import SamplingLinear as SamplingLinear
    from treesurr.learners.sampling_tree import SamplingTree as SamplingTree
    from treesurr.nuisance.settings import Nuisances as Nuisances
    from treesurr.parallel import cluster as cluster
    from treesurr.search.discretizer import QuantileDiscretizer as QuantileDiscretizer
    from treesurr.search.regressor import OptimalTreeRegressor as OptimalTreeRegressor
    from treesurr.study.loading import load_study as load_study
    from treesurr.study.sources import load_table as load_table
    from treesurr.study.study import Study as Study
    from treesurr.tables.read import read_table as read_table
    from treesurr.trial.analysis import analyze as analyze
    from treesurr.trial.power import power as power
    from treesurr.workflow.run import run as run
    from treesurr.workflow.verify import verify as verify

_HOMES = {
    "datasets.simulation": ["simulate"],
    "datasets.star": ["load_star"],
    "documents.diagram": ["render"],
    "documents.exports.languages": ["export"],
    "documents.plots": ["plot_effects", "plot_risk"],
    "documents.tipping_plot": ["plot_tipping_point"],
    "documents.trial_plots": ["plot_trial_effects", "plot_trials"],
    "documents.survival_plots": ["plot_landmarks"],
    "endpoint.endpoint": ["Endpoint", "load_endpoint"],
    "errors": ["TreesurrError", "TreesurrWarning"],
    "evaluation.comparison": ["compare"],
    "evaluation.diagnostics": ["diagnose"],
    "evaluation.meta.analysis": ["meta_analyze"],
    "evaluation.landmarks": ["compare_landmarks"],
    "learners.adjusted": ["AdjustedTree"],
    "learners.baselines": ["OutcomeLinear", "OutcomeTree", "SingleSurrogate"],
    "learners.bound": ["BoundLinear", "BoundTree"],
    "learners.index": ["SurrogateIndex"],
    "learners.sampling_linear": ["SamplingLinear"],
    "learners.sampling_tree": ["SamplingTree"],
    "nuisance.settings": ["Nuisances"],
    "parallel": ["cluster"],
    "search.discretizer": ["QuantileDiscretizer"],
    "search.regressor": ["OptimalTreeRegressor"],
    "study.loading": ["load_study"],
    "study.sources": ["load_table"],
    "study.study": ["Study"],
    "tables.read": ["read_table"],
    "trial.analysis": ["analyze"],
    "trial.power": ["power"],
    "workflow.run": ["run"],
    "workflow.verify": ["verify"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'treesurr' has no attribute {name!r}")
    return getattr(import_module(f"treesurr.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_notebook.draw = lambda endpoint: __getattr__("render")(endpoint).svg
