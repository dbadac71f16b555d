"""Measure the point table's error for new drugs, beside the tree, the formula and its peers.

    python examples/validation/point_table_accuracy.py [--replications 10] [--only REGEX] [--jobs 1]

Each replication draws a new confounded model with six mediators and a decoy, which the treatment
and the covariates move, but which does nothing. An error is the true effect on the score minus that
on the outcome. For the same drug and for one that moves a single mediator, it is a percentage of
that drug's effect on the outcome; for a drug that moves the decoy alone, of the first drug's.
"Subjects" is the trial's size relative to the adjusted tree's. The peers, EBM (interpret-core),
FIGS (imodels) and fastsparsegams, run if they are installed, at about 16 cuts each.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from replications import arguments, replicated

import treesurr as ts

N_MEDIATORS, N_COVARIATES, N_TRUTH, CUTS = 6, 3, 50_000, 16
SURROGATES = [*(f"m{j}" for j in range(N_MEDIATORS)), "decoy"]
COVARIATES = [f"x{j}" for j in range(N_COVARIATES)]
BENDS = [
    lambda s: s + s**2 / 6,
    lambda s: 1.5 * np.maximum(s, -0.3),
    lambda s: 2 * np.tanh(s / 1.5),
    lambda s: 2 * np.exp(s / 2.5),
    lambda s: s + np.sin(s) / 2,
    lambda s: 1.3 * np.minimum(s, 1.0),
]
Score = Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class World:
    """One model. "skewed" has lognormal measurements, and "interacting" breaks additivity.

    The measurements share a source of noise, unless the shape is "independent".
    """

    shape: str
    loadings: np.ndarray
    slopes: np.ndarray
    drug: np.ndarray

    @classmethod
    def drawn(cls, shape: str, rng: np.random.Generator) -> "World":
        loadings = rng.normal(0, 0.3, (N_COVARIATES, N_MEDIATORS + 1))
        loadings[:, -1] = 0.6
        slopes, drug = rng.uniform(0.6, 1.4, N_MEDIATORS), rng.uniform(0.3, 0.8, N_MEDIATORS + 1)
        return cls(shape, loadings, slopes, drug)

    def subjects(self, n: int, seed: int, shift: np.ndarray | None = None) -> pd.DataFrame:
        """A confounded study or, with a `shift`, the same subjects' values under that drug."""
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(n, N_COVARIATES))
        arm = rng.random(n) < 1 / (1 + np.exp(-x.sum(axis=1) / 2))
        shared = 0 if "independent" in self.shape else 0.4
        noise = rng.normal(size=(n, N_MEDIATORS + 1)) + rng.normal(0, shared, (n, 1))
        s = x @ self.loadings + noise + (np.outer(arm, self.drug) if shift is None else shift)
        paths = s[:, :N_MEDIATORS]
        if "bending" in self.shape:
            paths = np.column_stack([bend(each) for bend, each in zip(BENDS, paths.T, strict=True)])
        y = paths @ self.slopes + x.sum(axis=1)
        if self.shape == "interacting":
            y = y + (s[:, 0] * s[:, 1] + s[:, 2] * s[:, 3]) / 4
        if self.shape == "binary":
            y = 1 / (1 + np.exp(1 - y / 3))
        if shift is None:
            y = rng.random(n) < y if self.shape == "binary" else y + rng.normal(0, 2, n)
        measured = np.exp(s / 2) if self.shape == "skewed" else s
        table = pd.DataFrame(np.hstack([x, measured]), columns=[*COVARIATES, *SURROGATES])
        return table.assign(arm=arm.astype(int), y=y.astype(float))


def ours(learner: Any, table: pd.DataFrame) -> Score:
    study = ts.Study(
        table, treatment="arm", outcome="y", surrogates=SURROGATES, covariates=COVARIATES
    )
    return learner.fit(study).endpoint_.score


def beside_covariates(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The surrogates, and the outcome minus the covariates' linear part: a fair start for peers."""
    design = np.column_stack([table[COVARIATES], table[SURROGATES], np.ones(len(table))])
    slopes = np.linalg.lstsq(design, table.y)[0][:N_COVARIATES]
    return table[SURROGATES].to_numpy(), (table.y - table[COVARIATES] @ slopes).to_numpy()


def ebm(table: pd.DataFrame) -> Score:
    """Four bins, and a fifth for missing values, make three cuts in each of the measurements."""
    from interpret.glassbox import ExplainableBoostingRegressor

    model = ExplainableBoostingRegressor(max_bins=5, interactions=0, n_jobs=1)
    model.fit(*beside_covariates(table))
    return lambda new: model.predict(new[SURROGATES].to_numpy())


def figs(table: pd.DataFrame) -> Score:
    from imodels import FIGSRegressor

    model = FIGSRegressor(max_rules=CUTS).fit(*beside_covariates(table))
    return lambda new: model.predict(new[SURROGATES].to_numpy())


def sparse_gam(table: pd.DataFrame) -> Score:
    """The largest model on its path with at most 16 of the indicators at each decile."""
    import fastsparsegams

    values, target = beside_covariates(table)
    deciles = np.quantile(values, np.arange(1, 10) / 10, axis=0)

    def indicators(rows: np.ndarray) -> np.ndarray:
        return (rows[:, None] <= deciles).reshape(len(rows), -1).astype(float)

    path = fastsparsegams.fit(
        indicators(values), target, penalty="L0", algorithm="CDPSI", max_support_size=2 * CUTS
    )
    at = max(k for k, size in enumerate(path.support_size[0]) if size <= CUTS)
    slopes = path.coeffs[0].toarray()[:, at]
    return lambda new: indicators(new[SURROGATES].to_numpy()) @ slopes


OURS = {
    "adjusted-tree": partial(ours, ts.AdjustedTree()),
    "point-table": partial(ours, ts.PointTable()),
    "sampling-linear": partial(ours, ts.SamplingLinear()),
}
PEERS = {"interpret": ebm, "imodels": figs, "fastsparsegams": sparse_gam}


def errors(shape: str, n: int, methods: dict[str, Any], seed: int) -> list[dict[str, Any]]:
    """Each method's errors and time in one model."""
    world, alone = World.drawn(shape, np.random.default_rng(seed)), np.diag(np.full(7, 0.5))
    drugs = [np.zeros(7), world.drug, *alone]
    control, *treated = (world.subjects(N_TRUTH, seed + 1, shift) for shift in drugs)
    truth = np.array([(arm.y - control.y).mean() for arm in treated])
    table, rows = world.subjects(n, seed + 2), []
    for name, learn in methods.items():
        start = time.process_time()
        score = learn(table)
        seconds = time.process_time() - start
        before, *after = (np.asarray(score(arm)) for arm in (control, *treated))
        effects = np.mean(after, axis=1) - before.mean()
        off = 100 * np.abs(effects - truth) / np.append(truth[:-1], truth[0])
        found = {"same drug": off[0], "one mediator": off[1:-1].mean(), "decoy": off[-1]}
        size = (before.var() + after[0].var()) / effects[0] ** 2
        rows.append({"method": name, **found, "subjects": size, "seconds": seconds})
    return [row | {"subjects": row["subjects"] / rows[0]["subjects"]} for row in rows]


if __name__ == "__main__":
    given = arguments(__doc__, replications=10)
    peers = {name: learn for name, learn in PEERS.items() if find_spec(name)}
    shapes = ("linear", "bending", "skewed", "interacting", "binary")
    settings = {f"{shape}, {n}": (shape, n, OURS) for n in (6000, 600) for shape in shapes}
    for shape in shapes[:2]:
        settings[f"{shape}, 6000"] = (shape, 6000, OURS | peers)
        settings[f"independent {shape}, 6000"] = (f"independent {shape}", 6000, OURS)
    for name, setting in settings.items():
        if given.only.search(name):
            errors(setting[0], 300, setting[2], 0)  # loads the kernels, outside the timing
            rows = replicated(f"points {name}", partial(errors, *setting), given)
            cells = rows.drop(columns="seed").groupby("method", sort=False)
            shown = cells.mean().map("{:.2f}".format) + cells.sem().map(" ± {:.2f}".format)
            print(f"\n{name}\n{shown.to_string()}", flush=True)
