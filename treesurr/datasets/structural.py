"""The paper's structural model, with the coefficients that it leaves open filled in."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

from treesurr.arrays import Floats

# --------------------------------------------------------------------------------------------------
# The paper's structural model, with the coefficients that it leaves open filled in.
# --------------------------------------------------------------------------------------------------

CASES = ("a", "b", "c", "d", "e", "f")
MEDIATORS, LEAVES, PROXIES = slice(0, 3), slice(3, 5), slice(5, 7)
SURROGATES = ("med1", "med2", "med3", "leaf1", "leaf2", "proxy1", "proxy2")
RADII = np.array([0.7] * 3 + [0.5] * 2 + [0.6] * 2)
ARM_SLOPES, ARM_INTERCEPT = np.array([0.8, -0.6, 0.0, 0.0, 0.0]), -0.1
OUTCOME_RADIUS = 1.5
DIRECT_EFFECT = 1.0
HIDDEN_LOADING = 0.5
# In the case "decoy": how strongly X acts on the outcome and on the decoy, and the decoy's shift.
RISK_RADIUS, DECOY_RADIUS, DECOY_SHIFT = 3.0, 2.0, 2.0
# What a new drug does to each surrogate, as a multiple of what the old one did.
DRUGS = {
    "same": np.ones(7),
    "half dose": np.full(7, 0.5),
    "one mediator": np.array([1.0, 0, 0, 0, 0, 0, 0]),
    "decoy": np.array([0, 0, 0, 1.0, 1.0, 0, 0]),
}


@dataclass(frozen=True)
class Scenario:
    """One variation on a case. `selection` scales how strongly X decides the arm."""

    squares: bool = False
    n_covariates: int = 2
    selection: float = 1.0
    mediator_scale: float = 1.0
    proxy_scale: float = 1.0
    hidden_confounder: bool = False


SCENARIOS = {
    1: Scenario(),
    2: Scenario(mediator_scale=2.0, proxy_scale=0.5),
    3: Scenario(selection=2.5),
    4: Scenario(n_covariates=5),
    5: Scenario(hidden_confounder=True),
    6: Scenario(squares=True, selection=0.4),
    7: Scenario(squares=True, mediator_scale=0.5, proxy_scale=2.0),
    8: Scenario(squares=True, n_covariates=5, selection=2.5),
    9: Scenario(squares=True, n_covariates=5, mediator_scale=2.0, proxy_scale=0.5),
    10: Scenario(squares=True, n_covariates=5, hidden_confounder=True),
}


@dataclass(frozen=True, eq=False)
class World:
    """Some subjects under both arms. The first axis of `surrogates` and `outcomes` is the arm."""

    hidden: Floats
    surrogates: Floats
    outcomes: Floats


@dataclass(frozen=True, eq=False)
class StructuralModel:
    """M(t) = base(X) + t·shift(X) + noise, and Y(t) = level + X·outcome_slopes + gains·φ(M(t)) + ….

    `base` and `shift` are (1 + k, d): an intercept row, then a row for each covariate. The
    surrogates are M, seen through `blur` times a standard normal error.
    """

    names: tuple[str, ...]
    arm_slopes: Floats
    arm_intercept: float
    base: Floats
    shift: Floats
    gains: Floats
    outcome_slopes: Floats
    level: float = 0.0
    squares: bool = False
    direct_effect: float = 0.0
    hidden_loading: float = 0.0
    blur: Floats | float = 0.0

    @classmethod
    def of_case(cls, case: str, scenario: Scenario, rng: np.random.Generator) -> Self:
        """The model of a case. One generator gives the same coefficients in every case."""
        k = scenario.n_covariates
        base = np.vstack(
            [rng.normal(0.6, 0.5, len(RADII)), RADII * _directions(k, len(RADII), rng)]
        )
        outcome_slopes, level = OUTCOME_RADIUS * _directions(k, 1, rng)[:, 0], rng.normal(0.6, 0.5)
        gains, blur = np.zeros(len(RADII)), np.zeros(len(RADII))
        if case != "c":
            gains[MEDIATORS], gains[PROXIES] = scenario.mediator_scale, scenario.proxy_scale
        if case == "b":
            base[1:] = 0
        if case == "f":
            blur[MEDIATORS] = 1.0
        shift = base.copy()
        shift[:, PROXIES] = 0
        if case == "decoy":
            risk, decoy = outcome_slopes / OUTCOME_RADIUS, LEAVES.start
            outcome_slopes, base[1:, decoy] = RISK_RADIUS * risk, DECOY_RADIUS * risk
            shift[0, decoy], shift[1:, decoy] = DECOY_SHIFT, 0
        return cls(
            names=SURROGATES,
            arm_slopes=scenario.selection * ARM_SLOPES[:k],
            arm_intercept=ARM_INTERCEPT,
            base=base,
            shift=shift,
            gains=gains,
            outcome_slopes=outcome_slopes * (case != "a"),
            level=level,
            squares=scenario.squares,
            direct_effect=DIRECT_EFFECT * (case == "e"),
            hidden_loading=HIDDEN_LOADING * scenario.hidden_confounder,
            blur=blur,
        )

    @classmethod
    def confounded_example(cls) -> Self:
        """S = T + X·T + noise and Y = 5X + S + noise, with T a fair coin."""
        return cls(
            names=("s",),
            arm_slopes=np.zeros(1),
            arm_intercept=0.0,
            base=np.zeros((2, 1)),
            shift=np.ones((2, 1)),
            gains=np.ones(1),
            outcome_slopes=np.array([5.0]),
        )

    @property
    def n_covariates(self) -> int:
        return len(self.arm_slopes)

    def with_drug(self, doses: Floats) -> Self:
        """The same people under a drug that moves each surrogate `doses` times as far."""
        return replace(self, shift=self.shift * doses)

    def draw(self, X: Floats, rng: np.random.Generator) -> World:
        """Both potential outcomes of subjects with covariates X. The arms share their noise."""
        hidden = self.hidden_loading * rng.normal(size=len(X))
        noise, error = rng.normal(size=(2, len(X), len(self.names)))
        causes = self._means(X) + noise + hidden[:, None]
        rest = self.level + X @ self.outcome_slopes + hidden + rng.normal(size=len(X))
        direct = np.array([[0.0], [self.direct_effect]])
        return World(hidden, causes + self.blur * error, self._response(causes) + direct + rest)

    def tables(self, X: Floats, world: World) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The world's subjects as controls, and as treated."""
        names = [*(f"x{j + 1}" for j in range(X.shape[1])), "arm", *self.names, "y"]
        control, treated = (
            pd.DataFrame(
                np.column_stack([X, np.full(len(X), t), world.surrogates[t], world.outcomes[t]]),
                columns=names,
            )
            for t in (0, 1)
        )
        return control, treated

    def both_arms(self, X: Floats, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        """New subjects with covariates X, as controls and as treated."""
        return self.tables(X, self.draw(X, rng))

    def as_seen(self, table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """The table as a trial records it, which here is whole."""
        return table

    def mean_outcomes(self, X: Floats) -> Floats:
        """E[Y(t) | x] of a linear model without a direct effect, as (2, n)."""
        return self._response(self._means(X)) + self.level + X @ self.outcome_slopes

    def assign(self, X: Floats, world: World, rng: np.random.Generator) -> Floats:
        """The arms in the observational study."""
        logit = self.arm_intercept + X @ self.arm_slopes + world.hidden + rng.normal(size=len(X))
        return (rng.random(len(X)) < expit(logit)).astype(float)

    def cate(self, X: Floats) -> Floats:
        """τ_Y(x). The noise adds the same to a square's mean in both arms, so it cancels."""
        control, treated = self._response(self._means(X))
        return treated - control + self.direct_effect

    @property
    def ate(self) -> float:
        """E[τ_Y(X)], for standard normal X."""
        treated = self.base + self.shift
        change = (treated**2 - self.base**2).sum(axis=0) if self.squares else self.shift[0]
        return float(change @ self.gains + self.direct_effect)

    def _means(self, X: Floats) -> Floats:
        design = np.column_stack([np.ones(len(X)), X])
        return np.stack([design @ self.base, design @ (self.base + self.shift)])

    def _response(self, causes: Floats) -> Floats:
        return (causes**2 if self.squares else causes) @ self.gains


def _directions(k: int, count: int, rng: np.random.Generator) -> Floats:
    """Columns drawn evenly from the unit sphere in k dimensions."""
    points = rng.normal(size=(k, count))
    return points / np.linalg.norm(points, axis=0)


# --------------------------------------------------------------------------------------------------
# A trial whose outcome is death, with early deaths that the treatment prevents.
# --------------------------------------------------------------------------------------------------

LANDMARK, HORIZON, LONGEST = 180, 1095, 1826
# The log odds of dying by the landmark: at average health, for each SD of health, and by treatment.
EARLY_LEVEL, EARLY_HEALTH, EARLY_EFFECT = -2.0, -0.5, -0.7
# The daily hazard after the landmark, and the change in its log for each unit of the plain outcome.
HAZARD, HAZARD_SLOPE = 8e-4, -0.25
# The daily hazard of censoring, and the change in its log for each SD of x1 and by treatment.
CENSORING, CENSORING_SLOPE, CENSORING_EFFECT = 6.6e-4, 0.7, 0.3


@dataclass(frozen=True, eq=False)
class SurvivalModel:
    """A linear structural model, whose outcome sets the hazard of death after the landmark.

    `early_dose` scales how many early deaths the treatment prevents.
    """

    plain: StructuralModel
    early_dose: float = 1.0

    @property
    def names(self) -> tuple[str, ...]:
        return self.plain.names

    @property
    def n_covariates(self) -> int:
        return self.plain.n_covariates

    def with_drug(self, doses: Floats) -> Self:
        """A drug prevents early deaths as far as it moves every mediator."""
        early = float(np.abs(doses[MEDIATORS]).min())
        return replace(self, plain=self.plain.with_drug(doses), early_dose=early)

    def both_arms(self, X: Floats, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The subjects as controls and as treated, uncensored. `y` is 1 if alive at the horizon."""
        tables = self.plain.both_arms(X, rng)
        (luck, when), lifetime = rng.random((2, len(X))), rng.exponential(size=len(X))
        for arm, table in enumerate(tables):
            early = luck < self._early_risk(X, arm)
            later = LANDMARK + lifetime / self._hazard(table["y"].to_numpy())
            table["days"] = np.ceil(np.where(early, LANDMARK * when, later))
            table["died"], table["y"] = 1, (table["days"] > HORIZON).astype(float)
            table.loc[early, list(self.names)] = np.nan
        return tables

    def as_seen(self, table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """The table once censoring has hidden what it hides."""
        rate = CENSORING * np.exp(CENSORING_SLOPE * table["x1"] + CENSORING_EFFECT * table["arm"])
        last_seen = np.minimum(np.ceil(rng.exponential(size=len(table)) / rate), LONGEST)
        seen = table.drop(columns="y").assign(
            days=np.minimum(table["days"], last_seen), died=(table["days"] <= last_seen).astype(int)
        )
        seen.loc[seen["days"] < LANDMARK, list(self.names)] = np.nan
        return seen

    def cate(self, X: Floats) -> Floats:
        """The effect on being alive at the horizon, by quadrature over the outcome's noise."""
        points, weights = _quadrature()
        noise = np.sqrt(self.plain.gains @ self.plain.gains + 1) * points
        control, treated = (
            (1 - self._early_risk(X, arm))
            * (np.exp(-self._hazard(means[:, None] + noise) * (HORIZON - LANDMARK)) @ weights)
            for arm, means in enumerate(self.plain.mean_outcomes(X))
        )
        return treated - control

    @cached_property
    def ate(self) -> float:
        """E[τ(X)], for two standard normal covariates."""
        points, weights = _quadrature()
        grid = np.stack(np.meshgrid(points, points), axis=-1).reshape(-1, 2)
        return float(np.outer(weights, weights).ravel() @ self.cate(grid))

    def _early_risk(self, X: Floats, arm: int) -> Floats:
        health = X @ self.plain.outcome_slopes / RISK_RADIUS
        return expit(EARLY_LEVEL + EARLY_HEALTH * health + EARLY_EFFECT * self.early_dose * arm)

    def _hazard(self, outcome: Floats) -> Floats:
        usual = self.plain.mean_outcomes(np.zeros((1, self.n_covariates)))[0, 0]
        return HAZARD * np.exp(HAZARD_SLOPE * (outcome - usual))


def _quadrature() -> tuple[Floats, Floats]:
    points, weights = hermegauss(32)
    return points, weights / weights.sum()
