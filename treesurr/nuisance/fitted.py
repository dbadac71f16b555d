"""A study's nuisance models: each fitted when first needed, then shared between learners."""

import pickle
import secrets
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import joblib
import numpy as np
from sklearn.base import clone, is_classifier

from treesurr import progress
from treesurr.arrays import Floats
from treesurr.errors import TreesurrError
from treesurr.nuisance.interactions import Pairs, chosen_products
from treesurr.nuisance.models import (
    MeanModel,
    Nuisances,
    as_nuisances,
    candidates,
    choose_mean_model,
    clip_bounds,
    nuisance_folds,
)
from treesurr.nuisance.regressors import is_binary
from treesurr.nuisance.sampler import ResidualSampler, mean_models
from treesurr.report.findings import Finding
from treesurr.search.compiled import kernel
from treesurr.study.censoring import fit_chance
from treesurr.study.cohort import Cohort
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# Each subject's chance of passing a study's gates, in either arm.
# --------------------------------------------------------------------------------------------------


def chances_of_passing(everyone: Cohort, covariates: Floats) -> Floats:
    """P(pass | x, t) at each row of `covariates`, as (n, 2); 1 where there are no gates."""
    arms = (everyone.take((everyone.treatment == t) & everyone.in_population) for t in (0, 1))
    chances = (fit_chance(arm.covariates, arm.passes, arm.weight) for arm in arms)
    return np.column_stack([chance(covariates) for chance in chances])


# --------------------------------------------------------------------------------------------------
# A study's nuisance models: each fitted when first needed, then shared between learners.
# --------------------------------------------------------------------------------------------------

Made = TypeVar("Made")

# These cannot follow one subject's own arm, so their in-sample probabilities serve as they are.
_RIGID = {"linear", "the paper's logistic regression"}
# Each study's fits by their settings, for as long as the study lives.
_FITTED: "WeakKeyDictionary[Study, dict[Hashable, FittedNuisances]]" = WeakKeyDictionary()
_PRODUCTS: "WeakKeyDictionary[Study, Pairs]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Shortcuts:
    """The cheaper models of a fold or a resample, whose endpoint nobody keeps.

    Each role in `families` keeps to the family that was chosen on the whole study. Greedy trees
    and forests are our own, which are quicker than scikit-learn's and break ties otherwise.
    Counterfactuals are drawn for at most `most_drawn` subjects, from models fitted to them all.
    A resample may also borrow the whole study's `sampler`, and a random half may learn a flexible
    surrogate score from the `other_half`, in place of cross-fitting it.
    """

    families: Mapping[str, str]
    most_drawn: int = 4000
    sampler: ResidualSampler | None = None
    other_half: Cohort | None = None

    @property
    def recorded(self) -> dict[str, str]:
        """What a record says of them."""
        return {
            **self.families,
            **({"sampler": "the whole study's"} if self.sampler else {}),
            "greedy trees": "treesurr's own",
            "draws": f"for at most {self.most_drawn:,} subjects",
        }


@dataclass(frozen=True, eq=False)
class Prediction:
    """One nuisance at the rows of the treatment cohort, with what the record should say of it."""

    model: MeanModel | None
    values: Floats
    summary: dict[str, Any]
    cautions: tuple[Finding, ...] = ()


class FittedNuisances:
    """The nuisances of one study under one set of settings."""

    def __init__(
        self,
        study: Study,
        settings: Nuisances,
        seed: int,
        shortcuts: Shortcuts | None,
        products: Pairs,
    ) -> None:
        self.settings, self.seed, self.shortcuts = clone(settings), seed, shortcuts
        self.treatment_cohort, self.outcome_cohort = study.treatment_cohort, study.outcome_cohort
        # The arms are comparable among everyone, not among those who pass the gates.
        self.with_an_arm = study.cohort.take(study.cohort.has_treatment)
        self.randomized, self.survival = study.randomized, study.survival
        self.numerics = study.cohort.numerics
        self.products = products
        names = [each.variable.name for each in study.coding for _ in range(each.width)]
        self._predictors = [*names, *study.surrogates]
        self.shared: dict[str, Any] = {}
        self._samplers: dict[str, ResidualSampler] = {}

    def once(self, settings: tuple[Any, ...], make: Callable[[], Made]) -> Made:
        """Something that follows from these fits, made once for all learners with its settings."""
        if (key := cache_key(*settings)) not in self.shared:
            self.shared[key] = make()
        return self.shared[key]

    def _narrowed(self, role: str, models: dict[str, Any]) -> dict[str, Any]:
        """The candidates for a role; only one, if its family was chosen on the whole study."""
        family = self.shortcuts.families.get(role) if self.shortcuts else None
        return {family: models[family]} if family in models else models

    def sampler(self, given: Any, as_released: bool = False) -> ResidualSampler:
        """The sampler of the surrogates, whose mean is `given` or else as the preset says."""
        if self.shortcuts and self.shortcuts.sampler:
            return self.shortcuts.sampler
        if (key := cache_key(given, as_released)) not in self._samplers:
            models = mean_models(given, self.settings.preset, as_released, self.numerics)
            candidates = [self._narrowed("sampler", models)] * 2
            self._samplers[key] = ResidualSampler(self.treatment_cohort, candidates, self.seed)
        return self._samplers[key]

    @cached_property
    def outcome(self) -> Prediction:
        """ĥ(x, s) ≈ E[Y | x, s]."""
        progress.report("Fitting the outcome model")
        cohort, limits = self.outcome_cohort, self.survival.limits if self.survival else None
        offered = candidates(self.settings, "outcome_model", limits, self.numerics, self.products)
        models = self._narrowed("outcome model", offered)
        if any(map(_is_classifier, models.values())) and not is_binary(cohort.outcome):
            raise TreesurrError("The outcome is not 0 or 1, so outcome_model must be a regressor.")
        folds = nuisance_folds(cohort, self.seed) if len(models) > 1 else None
        model = choose_mean_model(
            models, cohort.predictors, cohort.outcome, folds, self.seed, self.numerics
        )
        model = replace(model, limits=limits or model.limits)
        summary: dict[str, Any] = {"model": model.name}
        if self.products and "linear" in model.name:
            named = (" × ".join(self._predictors[j] for j in pair) for pair in self.products)
            summary["products"] = ", ".join(dict.fromkeys(named))
        cautions = []
        if model.held_out is not None and cohort.outcome.var() > 0:
            explained = 1 - np.mean((cohort.outcome - model.held_out) ** 2) / cohort.outcome.var()
            summary["held_out_r2"] = round(float(explained), 3)
            if explained < 0.01:
                cautions.append(
                    Finding.of("outcome-hardly-predicted", r2=round(float(explained), 2))
                )
        values = model.predict(self.treatment_cohort.predictors)
        return Prediction(model, values, summary, tuple(cautions))

    @property
    def outcome_limits(self) -> tuple[float, float]:
        """The range within which the mean outcome must lie, as a probability does."""
        assert self.outcome.model is not None
        return self.outcome.model.limits or (-np.inf, np.inf)

    @property
    def why_flat(self) -> str:
        """Why ĥ is the same for everyone, should it be."""
        if np.ptp(self.outcome_cohort.outcome) == 0:
            return "everyone has the same outcome"
        return (
            f"the outcome model ({self.outcome.summary['model']}) predicts one value for everyone, "
            f"as it may with only {len(self.outcome_cohort):,} outcomes to learn from (try the "
            'nuisance preset "auto", or a linear outcome model)'
        )

    @cached_property
    def propensity(self) -> Prediction:
        """e(x) = P(T=1 | x), clipped; each stratum's treated share if randomized."""
        cohort = self.with_an_arm
        if self.randomized or cohort.covariates.shape[1] == 0:
            # A fold may hold one arm alone of a small stratum.
            shares = cohort.treated_shares
            shares = np.where(shares % 1 == 0, cohort.treatment.mean(), shares)
            span = " to ".join(dict.fromkeys(f"{end:.3f}" for end in (shares.min(), shares.max())))
            within = " within each stratum" if np.ptp(cohort.stratum) else ""
            summary = {"model": f"constant{within} at {span}"}
            cautions = () if self.randomized else (Finding.of("confounding-unadjusted"),)
            return Prediction(None, shares[cohort.passes], summary, cautions)
        progress.report("Fitting the propensity")
        name, raw = self._probability_of_treatment("propensity", cohort, cohort.covariates)
        estimate = _clipped(name, raw, cohort.in_population, clip_bounds(self.settings))
        return replace(estimate, values=estimate.values[cohort.passes])

    @cached_property
    def passing(self) -> Floats:
        """P(pass the gates | x, t), as (n, 2)."""
        return chances_of_passing(self.with_an_arm, self.treatment_cohort.covariates)

    @cached_property
    def surrogate_score(self) -> Prediction:
        """ρ(x, s) = P(T=1 | x, s). It is never a denominator, so it is not clipped."""
        progress.report("Fitting the surrogate score")
        cohort = self.treatment_cohort
        name, values = self._probability_of_treatment("surrogate score", cohort, cohort.predictors)
        return Prediction(None, values, {"model": name})

    def _probability_of_treatment(self, role: str, cohort: Cohort, X: Floats) -> tuple[str, Floats]:
        setting = f"{role}_model".replace(" ", "_")
        models = self._narrowed(role, candidates(self.settings, setting, None, self.numerics))
        is_rigid, other = models.keys() <= _RIGID, self.shortcuts and self.shortcuts.other_half
        if other and role == "surrogate score" and len(models) == 1 and not is_rigid:
            model = choose_mean_model(models, other.predictors, other.treatment, None, self.seed)
            return model.name, model.predict(X)
        folds = None if is_rigid else nuisance_folds(cohort, self.seed)
        model = choose_mean_model(models, X, cohort.treatment, folds, self.seed, self.numerics)
        if model.held_out is None or model.name in _RIGID:
            return model.name, model.predict(X)
        return model.name, model.held_out


def _is_classifier(model: Any) -> bool:
    return hasattr(model, "__sklearn_tags__") and is_classifier(model)


def _clipped(name: str, raw: Floats, eligible: Any, bounds: tuple[float, float]) -> Prediction:
    low, high = bounds
    used = raw[eligible]
    clipped = int(((used < low) | (used > high)).sum())
    extreme = float(np.mean((used < 0.05) | (used > 0.95)))
    summary = {
        "model": name,
        "lowest": round(float(used.min()), 3),
        "highest": round(float(used.max()), 3),
        "share_extreme": round(extreme, 3),
        "clip": [low, high],
        "clipped": clipped,
    }
    cautions = []
    if clipped:
        cautions.append(
            Finding.of(
                "propensity-clipped", low=low, high=high, clipped=clipped, subjects=len(used)
            )
        )
    if extreme > 0.1:
        cautions.append(Finding.of("overlap-poor", share=extreme))
    return Prediction(None, np.clip(raw, low, high), summary, tuple(cautions))


def cache_key(*settings: Any) -> str:
    """A name for these settings' values. An object that cannot be hashed is never shared."""
    try:
        return str(joblib.hash(settings))
    except (pickle.PicklingError, TypeError, AttributeError):
        return secrets.token_hex()


def nuisances_of(
    study: Study, settings: Nuisances | str | None, seed: int, shortcuts: Shortcuts | None = None
) -> FittedNuisances:
    """The study's nuisances under these settings: the same object each time that it is asked."""
    checked = as_nuisances(settings)
    # Where no product is chosen, the fits are the very same as without `interactions`.
    given = checked.get_params(deep=False)
    products = _products(study, checked) if given.pop("interactions") else ()
    key = cache_key(*given.values(), products, seed), shortcuts
    fitted = _FITTED.setdefault(study, {})
    if key not in fitted:
        fitted[key] = FittedNuisances(study, checked, seed, shortcuts, products)
    return fitted[key]


def _products(study: Study, settings: Nuisances) -> Pairs:
    """The study's chosen products, if the outcome model has a linear part to take them."""
    if not candidates(settings, "outcome_model").keys() & {"linear", "linear+boosting"}:
        return ()
    if study not in _PRODUCTS:
        limits = study.survival.limits if study.survival else None
        _PRODUCTS[study] = chosen_products(study.outcome_cohort, limits)
    return _PRODUCTS[study]


def forget_draws(study: Study) -> None:
    """Free the study's draws, which are most of its memory. They are made again if asked for."""
    for fitted in _FITTED.get(study, {}).values():
        fitted.shared.clear()


def judging_nuisances(learners: Iterable[Any]) -> Nuisances:
    """The settings by which these learners are judged: the defaults, with any `interactions`."""
    given = (as_nuisances(getattr(each, "nuisances", None)) for each in learners)
    return Nuisances(interactions=any(each.interactions for each in given))


def families_without_outcomes(study: Study, seed: int, learners: Iterable[Any]) -> dict[str, str]:
    """The default choice of each model that reads no outcome and that some learner leaves unset.

    Folds may share it, since it can tell them nothing of a held-out subject's outcome.
    """
    fitted, families = nuisances_of(study, None, seed), {}
    settings = [each.get_params(deep=False) for each in learners]
    if any(_leaves_unset(each["nuisances"]) for each in settings if "nuisances" in each):
        estimates = {"propensity": fitted.propensity, "surrogate score": fitted.surrogate_score}
        families = {role: estimate.summary["model"] for role, estimate in estimates.items()}
    if any(each["sampler"] is None for each in settings if "sampler" in each):
        # The richer family, if the arms differ.
        families["sampler"] = max((arm.mean.name for arm in fitted.sampler(None).arms), key=len)
    return families


def _leaves_unset(given: Nuisances | str | None) -> bool:
    """Whether the settings say nothing, or ask for interactions alone."""
    asked = Nuisances(interactions=True).get_params()
    return given is None or (isinstance(given, Nuisances) and given.get_params() == asked)


# --------------------------------------------------------------------------------------------------
# The weights that turn a bound on the effect's error into a weighted regression.
# --------------------------------------------------------------------------------------------------


def absolute_contrast(propensity: Floats, surrogate_score: Floats) -> Floats:
    """w1 = |η|, where η = ρ/e − (1−ρ)/(1−e) = (ρ − e) / (e(1−e)). All shapes are (n,)."""
    _fill_contrasts(propensity, surrogate_score, weights := np.empty(len(propensity)))
    return weights


def squared_contrast(propensity: Floats, surrogate_score: Floats) -> Floats:
    """w2 = η². All shapes are (n,)."""
    return absolute_contrast(propensity, surrogate_score) ** 2


def summed_ratios(propensity: Floats, surrogate_score: Floats) -> Floats:
    """w+ = ρ/e + (1−ρ)/(1−e). All shapes are (n,)."""
    _fill_ratios(propensity, surrogate_score, weights := np.empty(len(propensity)))
    return weights


@kernel
def _fill_contrasts(e: Floats, rho: Floats, weights: Floats) -> None:
    for i in range(len(weights)):
        weights[i] = abs(rho[i] - e[i]) / (e[i] * (1 - e[i]))


@kernel
def _fill_ratios(e: Floats, rho: Floats, weights: Floats) -> None:
    for i in range(len(weights)):
        weights[i] = rho[i] / e[i] + (1 - rho[i]) / (1 - e[i])


WEIGHTINGS = {"w2": squared_contrast, "w+": summed_ratios, "w1": absolute_contrast}
