# The public names. Type checkers and editors read this file, and so does __init__.py.

from .datasets.demos import load_star as load_star
from .datasets.simulation import simulate as simulate
from .documents.diagram import render as render
from .documents.exports.languages import export as export
from .documents.plots.comparison import plot_effects as plot_effects
from .documents.plots.comparison import plot_landmarks as plot_landmarks
from .documents.plots.comparison import plot_risk as plot_risk
from .documents.plots.comparison import plot_sizes as plot_sizes
from .documents.plots.comparison import plot_timing as plot_timing
from .documents.plots.trials import plot_contrasts as plot_contrasts
from .documents.plots.trials import plot_tipping_point as plot_tipping_point
from .documents.plots.trials import plot_trial_effects as plot_trial_effects
from .documents.plots.trials import plot_trials as plot_trials
from .endpoint.endpoint import Endpoint as Endpoint
from .endpoint.endpoint import load_endpoint as load_endpoint
from .errors import TreesurrError as TreesurrError
from .errors import TreesurrWarning as TreesurrWarning
from .evaluation.comparison import compare as compare
from .evaluation.diagnostics import diagnose as diagnose
from .evaluation.meta_analysis import meta_analyze as meta_analyze
from .evaluation.timing import compare_landmarks as compare_landmarks
from .evaluation.timing import compare_timing as compare_timing
from .learners.adjusted import AdjustedTree as AdjustedTree
from .learners.baselines import OutcomeLinear as OutcomeLinear
from .learners.baselines import OutcomeTree as OutcomeTree
from .learners.baselines import SingleSurrogate as SingleSurrogate
from .learners.baselines import SurrogateIndex as SurrogateIndex
from .learners.bound import BoundLinear as BoundLinear
from .learners.bound import BoundTree as BoundTree
from .learners.point_table import PointTable as PointTable
from .learners.sampling import SamplingLinear as SamplingLinear
from .learners.sampling import SamplingTree as SamplingTree
from .nuisance.models import Nuisances as Nuisances
from .parallel import cluster as cluster
from .search.estimators import OptimalTreeRegressor as OptimalTreeRegressor
from .search.estimators import QuantileDiscretizer as QuantileDiscretizer
from .study.sources import load_study as load_study
from .study.sources import load_table as load_table
from .study.study import Study as Study
from .tables.read import read_table as read_table
from .trial.analysis import analyze as analyze
from .trial.power import power as power
from .workflow.run import run as run
from .workflow.verify import verify as verify

__version__: str
