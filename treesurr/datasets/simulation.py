"""Simulated studies whose true effects are known."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, overload

import numpy as np
import pandas as pd

from treesurr.arrays import Floats
from treesurr.datasets.structural import (
    CASES,
    DRUGS,
    HORIZON,
    LANDMARK,
    SCENARIOS,
    StructuralModel,
    SurvivalModel,
)
from treesurr.endpoint.endpoint import Endpoint
from treesurr.errors import TreesurrError, check_choice, check_number, collecting, suggestion
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# Simulated trials of many drugs, whose true effects on surrogates and outcome are known.
# --------------------------------------------------------------------------------------------------

# The correlation between a drug's true effects on s1 and on the outcome.
TRIAL_CASES = {"faithful": 1.0, "unrelated": 0.0}
WITHIN_ARMS = 0.9  # the correlation of s1 with the outcome, in both cases
MEAN_EFFECT, EFFECT_SD = 0.4, 0.3
FEWEST_IN_A_TRIAL = 6


@dataclass(frozen=True, eq=False)
class ManyTrials:
    """Randomized trials of different drugs, one more that the study has not seen, and the truth.

    Attributes
    ----------
    data, trial : DataFrame
        Columns `trial`, x1, `arm`, the surrogates s1 and s2, and `y`.
    effects : DataFrame
        The true effects on s1, s2 and y, with a row for each past trial.
    ate : float
        The new trial's true effect on the outcome.
    """

    data: pd.DataFrame = field(repr=False)
    trial: pd.DataFrame = field(repr=False)
    effects: pd.DataFrame = field(repr=False)
    ate: float

    @cached_property
    def study(self) -> Study:
        """The past trials' `data`, with its roles."""
        return Study(
            self.data,
            treatment="arm",
            outcome="y",
            surrogates=["s1", "s2"],
            covariates=["x1"],
            randomized=True,
            trial="trial",
        )


def many_trials(
    case: str, n_trials: int, n: int, n_new: int | None, rng: np.random.Generator
) -> ManyTrials:
    """`n` subjects, shared evenly among the past trials. Every other one treats two in three."""
    check_number("n_trials", n_trials, 1, 10**4, whole=True)
    check_number(f"For {n_trials:,} trials, n", n, FEWEST_IN_A_TRIAL * n_trials, whole=True)
    correlation = TRIAL_CASES[case]
    first, second, own = rng.normal(size=(3, n_trials + 1))
    standard = {"s1": first, "s2": second, "y": correlation * first + (1 - correlation) * own}
    effects = MEAN_EFFECT + EFFECT_SD * pd.DataFrame(standard, index=range(1, n_trials + 2))
    sizes = [n // n_trials + (k < n % n_trials) for k in range(n_trials)]
    *past, new = (
        _trial(number, effects.loc[number], size, rng)
        for number, size in enumerate([*sizes, n_new or sizes[0]], 1)
    )
    data = pd.concat(past, ignore_index=True)
    return ManyTrials(data, new, effects.iloc[:-1], float(effects["y"].iloc[-1]))


def _trial(number: int, effects: pd.Series, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Within an arm both surrogates have a variance of 1, and only s1 bears on the outcome."""
    arm = rng.permutation(np.arange(n) < n * (1 / 2 if number % 2 else 2 / 3)).astype(int)
    x1, first, second, own = rng.normal(size=(4, n))
    untreated = rng.normal(scale=0.3) + 0.6 * x1 + 0.8 * first
    noise = math.sqrt(1 / WITHIN_ARMS**2 - 1) * own
    controls = {"s1": untreated, "s2": second, "y": untreated + noise}
    measured = {name: values + arm * effects[name] for name, values in controls.items()}
    return pd.DataFrame({"trial": number, "x1": x1, "arm": arm, **measured})


# --------------------------------------------------------------------------------------------------
# Simulated studies whose true effects are known.
# --------------------------------------------------------------------------------------------------

Model = StructuralModel | SurvivalModel

# Keeps a new trial's subjects apart from the study's, although both may be given one seed.
NEW_TRIAL_STREAM = 2**31


@dataclass(frozen=True, eq=False)
class Simulation:
    """An observational study, a randomized trial from the same population, and the truth.

    Attributes
    ----------
    study : Study
        The observational `data`, with its roles.
    data, trial : DataFrame
        Columns x1, x2, …, `arm`, the surrogates and `y`.
    potential_outcomes : (DataFrame, DataFrame)
        The trial's subjects had they all been controls, and had they all been treated.
    ate : float
        The effect on the outcome in the population.
    cate : Series
        The effect on the outcome at each trial subject's covariates.
    """

    study: Study
    data: pd.DataFrame = field(repr=False)
    trial: pd.DataFrame = field(repr=False)
    potential_outcomes: tuple[pd.DataFrame, pd.DataFrame] = field(repr=False)
    ate: float
    cate: pd.Series = field(repr=False)
    _model: Model = field(repr=False)

    def effect_on(
        self,
        endpoint: Endpoint | Callable[[pd.DataFrame], pd.Series],
        *,
        n_draws: int = 200,
        random_state: int = 0,
    ) -> pd.Series:
        """τ_f(x) for each trial subject: the mean of f(S(1)) − f(S(0)) over fresh noise.

        Set it beside `cate` for an endpoint's true error.
        """
        check_number("n_draws", n_draws, 1, whole=True)
        score = endpoint.score if isinstance(endpoint, Endpoint) else endpoint
        X = self.trial[list(self.study.covariates)].to_numpy()
        rng = np.random.default_rng(random_state)
        total = np.zeros(len(X))
        with collecting():
            for _ in range(n_draws):
                control, treated = self._model.both_arms(X, rng)
                total += np.asarray(score(treated)) - np.asarray(score(control))
        return pd.Series(total / n_draws, index=self.trial.index, name="effect")

    def new_trial(
        self,
        drug: str | Mapping[str, float] = "same",
        *,
        n: int | None = None,
        random_state: int = 0,
    ) -> "Simulation":
        """The same study, with a trial of other subjects on a drug that it was not learned from.

        Parameters
        ----------
        drug : {"same", "half dose", "one mediator", "decoy"} or dict
            A dict gives, for each surrogate that the drug moves, the multiple of the old drug's
            shift. A direct effect on the outcome stays as it was.
        n : int, optional
            Subjects; by default as many as in `trial`.
        """
        check_number("n", len(self.trial) if n is None else n, 1, 10**8, whole=True)
        check_number("random_state", random_state, 0, whole=True)
        model = self._model.with_drug(_doses(drug, self._model.names))
        rng = np.random.default_rng([random_state, NEW_TRIAL_STREAM])
        return _with_trial(self.study, self.data, model, n or len(self.trial), rng)


def _doses(drug: str | Mapping[str, float], names: tuple[str, ...]) -> Floats:
    if not isinstance(drug, Mapping):
        check_choice("drug", drug, list(DRUGS))
        if len(names) != len(DRUGS[drug]) and np.ptp(DRUGS[drug]):
            raise TreesurrError(f'This case has one surrogate, so it has no drug "{drug}".')
        return DRUGS[drug][: len(names)]
    for name, dose in drug.items():
        if name not in names:
            raise TreesurrError(f'There is no surrogate "{name}". {suggestion(str(name), names)}')
        check_number(f'The multiple for "{name}"', dose, -100, 100)
    return np.array([drug.get(name, 0.0) for name in names])


@overload
def simulate(  # type: ignore[overload-overlap]
    case: Literal["faithful", "unrelated"],
    *,
    n: int = ...,
    n_trial: int | None = ...,
    n_trials: int | None = ...,
    random_state: int | None = ...,
) -> ManyTrials: ...
@overload
def simulate(
    case: str = ...,
    *,
    nonlinear: bool | None = ...,
    scenario: int = ...,
    n: int = ...,
    n_trial: int | None = ...,
    random_state: int | None = ...,
) -> Simulation: ...
def simulate(
    case: str = "d",
    *,
    nonlinear: bool | None = None,
    scenario: int = 1,
    n: int = 10_000,
    n_trial: int | None = None,
    n_trials: int | None = None,
    random_state: int | None = 0,
) -> Simulation | ManyTrials:
    """Simulate one of the paper's cases, one with a decoy, one of survival, or many trials.

    Parameters
    ----------
    case : str
        "a" to "f" are the paper's.
        "decoy" is case d with a bystander that mirrors a strong baseline risk.
        "survival" is a randomized trial of that model, whose outcome is a censored time to death.
        "confounded" is the appendix's example, in which outcome regression gives 17/7 for 1.
        "faithful" and "unrelated" are many trials, in which a drug's effect on a surrogate does
        or does not predict its effect on the outcome.
    nonlinear : bool, optional
        Whether the outcome depends on the surrogates' squares; by default, as the scenario says.
    scenario : int
        From 1 to 10; docs/topics/simulation.md lists them.
    n, n_trial : int
        Subjects in the observational study, and in the trial (by default as many).
    n_trials : int, optional
        For many trials, how many share the `n` subjects; by default 30. The new trial is then by
        default as large as one of them.
    random_state : int
        Seeds the coefficients and the subjects.
    """
    check_choice("case", case, [*CASES, "decoy", "survival", "confounded", *TRIAL_CASES])
    check_number("scenario", scenario, 1, len(SCENARIOS), whole=True)
    for name, size in (("n", n), ("n_trial", n if n_trial is None else n_trial)):
        check_number(name, size, 1, 10**8, whole=True)
    if random_state is not None:
        check_number("random_state", random_state, 0, whole=True)
    for_model, for_study, for_trial = np.random.default_rng(random_state).spawn(3)
    if case in ("survival", "confounded", *TRIAL_CASES) and (nonlinear or scenario != 1):
        raise TreesurrError(f'The case "{case}" has no other scenarios and no squares.')
    if case in TRIAL_CASES:
        return many_trials(case, 30 if n_trials is None else n_trials, n, n_trial, for_study)
    if n_trials is not None:
        raise TreesurrError('n_trials is for the cases "faithful" and "unrelated".')
    if case == "survival":
        timed = SurvivalModel(StructuralModel.of_case("decoy", SCENARIOS[1], for_model))
        return _with_trial(*_survival_study(timed, n, for_study), timed, n_trial or n, for_trial)
    if case != "confounded":
        variation = SCENARIOS[scenario]
        squares = variation.squares if nonlinear is None else nonlinear
        model = StructuralModel.of_case(case, replace(variation, squares=squares), for_model)
    else:
        model = StructuralModel.confounded_example()

    X = for_study.normal(size=(n, len(model.arm_slopes)))
    world = model.draw(X, for_study)
    data = _observed(model.tables(X, world), model.assign(X, world, for_study))
    covariates = list(data.columns[: X.shape[1]])
    study = Study(data, treatment="arm", outcome="y", surrogates=model.names, covariates=covariates)
    return _with_trial(study, data, model, n_trial or n, for_trial)


def _with_trial(
    study: Study, data: pd.DataFrame, model: Model, n: int, rng: np.random.Generator
) -> Simulation:
    X, potential, trial = _randomized(model, n, rng)
    cate = pd.Series(model.cate(X), name="cate")
    return Simulation(study, data, trial, potential, model.ate, cate, model)


def _randomized(
    model: Model, n: int, rng: np.random.Generator
) -> tuple[Floats, tuple[pd.DataFrame, pd.DataFrame], pd.DataFrame]:
    """A trial's covariates, its subjects under both arms, and what is seen of them."""
    X = rng.normal(size=(n, model.n_covariates))
    potential = model.both_arms(X, rng)
    return (
        X,
        potential,
        model.as_seen(_observed(potential, rng.integers(0, 2, n).astype(float)), rng),
    )


def _survival_study(
    model: SurvivalModel, n: int, rng: np.random.Generator
) -> tuple[Study, pd.DataFrame]:
    *_, data = _randomized(model, n, rng)
    study = Study(
        data,
        treatment="arm",
        randomized=True,
        outcome="days",
        survival={"event": "died", "landmark": LANDMARK, "horizon": HORIZON},
        surrogates=model.names,
        covariates=["x1", "x2"],
        units={"days": "days"},
    )
    return study, data


def _observed(potential: tuple[pd.DataFrame, pd.DataFrame], arms: Floats) -> pd.DataFrame:
    control, treated = potential
    cells = np.where(arms[:, None] == 1, treated, control)
    return pd.DataFrame(cells, columns=control.columns).astype(control.dtypes).astype({"arm": int})
