"""What the user may say about the nuisance models."""

from typing import Any

from sklearn.base import BaseEstimator

from treesurr.errors import TreesurrError, check_choice, check_number
from treesurr.nuisance.linear import Limits
from treesurr.nuisance.models import families, paper_boosting, paper_logistic

DEFAULT_CLIP = {"auto": (0.02, 0.98), "paper": (0.3, 0.7)}


class Nuisances(BaseEstimator):
    """How to estimate the conditional means that a learner needs.

    Each model is None (as the preset says), "linear", "boosting", "linear+boosting", or any
    scikit-learn estimator.

    Parameters
    ----------
    preset : {"auto", "paper"}
        "auto" chooses each model by cross-validation; "paper" uses the paper's fixed settings.
    outcome_model
        For ĥ(x, s) = E[Y | x, s].
    propensity_model
        For e(x) = P(T=1 | x). A randomized study uses the treated share instead.
    surrogate_score_model
        For ρ(x, s) = P(T=1 | x, s).
    clip : (float, float), optional
        Bounds on an estimated propensity score: (0.02, 0.98) by default, (0.3, 0.7) in the paper.
    """

    def __init__(
        self,
        *,
        preset: str = "auto",
        outcome_model: Any = None,
        propensity_model: Any = None,
        surrogate_score_model: Any = None,
        clip: tuple[float, float] | None = None,
    ) -> None:
        self.preset = preset
        self.outcome_model = outcome_model
        self.propensity_model = propensity_model
        self.surrogate_score_model = surrogate_score_model
        self.clip = clip


def as_nuisances(given: Nuisances | str | None) -> Nuisances:
    """A learner's `nuisances` argument as checked settings."""
    if not isinstance(given, Nuisances):
        given = Nuisances(preset="auto" if given is None else given)
    check_choice("The nuisance preset", given.preset, list(DEFAULT_CLIP))
    for role in ("outcome_model", "propensity_model", "surrogate_score_model"):
        candidates(given, role)
    clip_bounds(given)
    return given


def candidates(settings: Nuisances, role: str, limits: Limits = None) -> dict[str, Any]:
    """The models to choose among for one role, by name and simplest first."""
    given = getattr(settings, role)
    if given is None and settings.preset == "auto":
        return families(limits)
    if given is None and role == "outcome_model":
        return {"the paper's boosting": paper_boosting()}
    if given is None:
        return {"the paper's logistic regression": paper_logistic()}
    if isinstance(given, str):
        check_choice(role, given, list(families()))
        return {given: families(limits)[given]}
    if isinstance(given, type) or not (hasattr(given, "fit") and hasattr(given, "get_params")):
        raise TreesurrError(f"{role} must be a name or a scikit-learn estimator; got {given!r}.")
    return {type(given).__name__: given}


def clip_bounds(settings: Nuisances) -> tuple[float, float]:
    """The lowest and highest propensity allowed."""
    bounds = DEFAULT_CLIP[settings.preset] if settings.clip is None else settings.clip
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise TreesurrError(f"clip must be two numbers, such as (0.05, 0.95); got {bounds!r}.")
    check_number("The lower bound of clip", bounds[0], 1e-6, 0.5)
    check_number("The upper bound of clip", bounds[1], 0.5, 1 - 1e-6)
    return float(bounds[0]), float(bounds[1])
