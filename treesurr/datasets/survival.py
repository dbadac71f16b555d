"""A trial whose outcome is death, with early deaths that the treatment prevents."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

from treesurr.arrays import Floats
from treesurr.datasets.structural import MEDIATORS, RISK_RADIUS, StructuralModel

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
