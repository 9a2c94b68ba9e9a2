"""The peers of the large jobs, each at its default tolerance.

A peer takes a job's ``Data`` and returns an ``Outcome``, timed around its own call alone.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .large_judge import Point, of_estimator


@dataclass
class Data:
    X: Any
    y: Any
    weights: Any = None
    # The grid, in descending order.
    alphas: Any = None

    @property
    def folds(self) -> Any:
        """Each row's fold, of five."""
        return np.random.default_rng(0).permutation(len(self.y)) % 5

    @property
    def splits(self) -> list[tuple[Any, Any]]:
        folds = self.folds
        return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(5)]


@dataclass
class Outcome:
    seconds: float
    # What shows that both sides did the same job: the chosen alpha, or a count of nonzeros.
    # Under "point" is the solution to be judged.
    answer: dict[str, Any] = field(default_factory=dict)
    # How many values of the grid a path computed, if it may end early.
    points: int | None = None
    megabytes: float | None = None
    cpu_seconds: float | None = None
    is_capped: bool = False


def timed(call: Callable[[], Any], describe: Callable[[Any], dict[str, Any]]) -> Outcome:
    """A call that takes under a second is repeated, and counts at its median."""
    times: list[tuple[float, float]] = []
    while sum(wall for wall, _ in times) < 1 and len(times) < 31:
        start, cpu = time.perf_counter(), time.process_time()
        found = call()
        times.append((time.perf_counter() - start, time.process_time() - cpu))
    wall, cpu = np.median(times, axis=0).tolist()
    return Outcome(wall, describe(found), cpu_seconds=cpu)


def chosen(fit: Any) -> dict[str, Any]:
    return {"alpha": float(fit.alpha_), "point": of_estimator(fit, fit.alpha_)}


def last_point(alpha: float, x: Any, intercept: Any = 0.0) -> dict[str, Any]:
    return {"nonzeros": int(np.count_nonzero(x)), "point": Point(alpha, x, intercept)}


def deviance(data: Data, power: float, alpha: float) -> Callable[[Any], dict[str, Any]]:
    """The penalised objective of a fit with a log link, by scikit-learn's deviance."""
    from sklearn.metrics import mean_tweedie_deviance

    def describe(fit: Any) -> dict[str, Any]:
        mean = mean_tweedie_deviance(
            data.y, fit.predict(data.X), sample_weight=data.weights, power=power
        )
        objective = float(mean / 2 + alpha * np.abs(fit.coef_).sum())
        return {"objective": objective, "point": of_estimator(fit, alpha)}

    return describe


def glum_cv(data: Data) -> Outcome:
    from glum import GeneralizedLinearRegressorCV

    fit = GeneralizedLinearRegressorCV(
        family="poisson", l1_ratio=1, alphas=data.alphas, cv=data.splits
    )
    return timed(lambda: fit.fit(data.X, data.y, data.weights), chosen)


def glum_fit(data: Data, power: float) -> Outcome:
    from glum import GeneralizedLinearRegressor

    family, (alpha,) = {1: "poisson", 1.5: "tweedie (1.5)", 2: "gamma"}[power], data.alphas
    fit = GeneralizedLinearRegressor(family=family, alpha=alpha, l1_ratio=1)
    return timed(lambda: fit.fit(data.X, data.y, data.weights), deviance(data, power, alpha))


def lasso_cv(data: Data) -> Outcome:
    from sklearn.linear_model import LassoCV

    fit = LassoCV(alphas=data.alphas, cv=data.splits)
    return timed(lambda: fit.fit(data.X, data.y), chosen)


def ridge_cv(data: Data) -> Outcome:
    """Its own leave-one-out formula, which is far faster than its search over folds."""
    from sklearn.linear_model import RidgeCV

    rows = len(data.y)
    fit = RidgeCV(alphas=rows * data.alphas)

    def describe(fit: Any) -> dict[str, Any]:
        return {"alpha": fit.alpha_ / rows, "point": of_estimator(fit, fit.alpha_ / rows)}

    return timed(lambda: fit.fit(data.X, data.y), describe)


def coxnet(data: Data) -> Outcome:
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    y = Surv.from_arrays(data.y[:, 1] > 0, data.y[:, 0])
    fit = CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=data.alphas)
    outcome = timed(
        lambda: fit.fit(data.X, y), lambda fit: last_point(fit.alphas_[-1], fit.coef_[:, -1])
    )
    outcome.points = len(fit.alphas_)
    return outcome


def skglm_mcp(data: Data) -> Outcome:
    from skglm import MCPRegression

    fit = MCPRegression(gamma=3.0)
    fit.path(data.X, data.y, data.alphas[:10])  # Numba compiles.
    return timed(
        lambda: fit.path(data.X, data.y, data.alphas),
        lambda path: last_point(data.alphas[-1], path[1][:-1, -1], path[1][-1, -1]),
    )


_ADELIE = """
import json, sys, time
import adelie, numpy as np
X, y, alphas = (np.load(f"{sys.argv[1]}/{name}.npy") for name in ("X", "y", "alphas"))
groups, start = np.arange(0, X.shape[1], 4), time.perf_counter()
fit = adelie.grpnet(
    X, adelie.glm.gaussian(y), groups=groups, penalty=np.ones(len(groups)), lmda_path=alphas,
    early_exit=False, progress_bar=False, n_threads=int(sys.argv[2]),
)
seconds = time.perf_counter() - start
print(json.dumps([seconds, fit.betas[-1].toarray().ravel().tolist(), float(fit.intercepts[-1])]))
"""


def adelie(data: Data) -> Outcome:
    """It needs NumPy 1, so ``ADELIE_PYTHON`` may name another environment's interpreter."""
    python = os.getenv("ADELIE_PYTHON", sys.executable)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("X", "y", "alphas"):
            np.save(Path(folder, name), getattr(data, name))
        runs = [_answer([python, "-c", _ADELIE, folder, str(n)]) for n in {1, _cores()}]
    seconds, x, intercept = min(runs)
    return Outcome(seconds, last_point(data.alphas[-1], np.array(x), intercept))


_READ = """
read <- function(name) {
  path <- file.path(commandArgs(TRUE)[1], name)
  readBin(path, "double", file.size(path) / 8)
}
answer <- function(...) cat("[", paste(sprintf("%.17g", c(...)), collapse = ","), "]")
"""


def _in_r(script: str, arrays: dict[str, Any]) -> list[float]:
    """What the script passes to ``answer``. It gets the arrays by ``read``."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            np.asarray(values, float).ravel("F").tofile(Path(folder, name))
        Path(folder, "job.R").write_text(_READ + script)
        return _answer(["Rscript", f"{folder}/job.R", folder])


_QUANTILE = """
suppressMessages({library(quantreg); library(conquer)})
y <- read("y"); X <- matrix(read("X"), length(y)); level <- read("level"); alpha <- read("alpha")
fit <- function() switch("%s",
  conquer = conquer(X, y, level)$coeff,
  lasso = rq.fit.lasso(cbind(1, X), y, level, 2 * length(y) * alpha * c(0, rep(1, ncol(X))))$coef,
  fn = rq.fit.fnb(cbind(1, X), y, level)$coef,
  pfn = rq.fit.pfn(cbind(1, X), y, level)$coef)
seconds <- sapply(1:3, function(i) system.time(x <<- fit())[["elapsed"]])
answer(median(seconds), x)
"""


def pinball(data: Data, level: float, x: Any, intercept: float) -> dict[str, Any]:
    residuals = data.y - data.X @ x - intercept
    mean = np.maximum(level * residuals, (level - 1) * residuals).mean()
    return {"penalised pinball loss": float(mean + data.alphas[0] * np.abs(x).sum())}


def quantile(data: Data, level: float, method: str) -> Outcome:
    """R's conquer, which smooths the loss, or one of quantreg's exact methods."""
    arrays = {"X": data.X, "y": data.y, "level": level, "alpha": data.alphas}
    seconds, intercept, *x = _in_r(_QUANTILE % method, arrays)
    return Outcome(seconds, pinball(data, level, np.array(x), intercept))


_LMROB = """
suppressMessages(library(robustbase))
y <- read("y"); X <- matrix(read("X"), length(y)); set.seed(0)
control <- lmrob.control(cov = "none")
fit <- function() lmrob.fit(cbind(1, X), y, control, bare.only = TRUE)
seconds <- sapply(1:3, function(i) system.time(found <<- fit())[["elapsed"]])
answer(median(seconds), found$scale, found$coefficients[-1])
"""


def recovery(x: Any, scale: float) -> dict[str, Any]:
    """For data whose true coefficients are all 1."""
    return {"scale": scale, "coefficients' RMS error": float(np.sqrt(np.mean((x - 1) ** 2)))}


def lmrob(data: Data) -> Outcome:
    """R's MM estimator, without its formula's parsing and its standard errors."""
    seconds, scale, *x = _in_r(_LMROB, {"X": data.X, "y": data.y})
    return Outcome(seconds, recovery(np.array(x), scale))


_GLMNET = """
suppressMessages({library(glmnet); library(doParallel)})
shape <- read("shape"); y <- read("y"); alphas <- read("alphas")
X <- if (%(sparse)s) {
  sparseMatrix(read("indices"), p = read("indptr"), x = read("X"), dims = shape, index1 = FALSE)
} else matrix(read("X"), shape[1])
if ("%(family)s" == "cox") y <- survival::Surv(head(y, shape[1]), tail(y, shape[1]))
settings <- list(X, y, family = "%(family)s", alpha = %(l1_ratio)s, lambda = alphas,
                 standardize = FALSE)
if ("%(family)s" == "cox") settings$cox.ties <- "breslow"
if (%(cv)s) {
  registerDoParallel(cores = %(cores)d)
  settings <- c(settings, list(foldid = read("folds") + 1, parallel = %(cores)d > 1))
  seconds <- system.time(fit <- do.call(cv.glmnet, settings))[["elapsed"]]
  figure <- min(fit$cvm) / 2; place <- fit$index[1]; fit <- fit$glmnet.fit
} else {
  seconds <- system.time(fit <- do.call(glmnet, settings))[["elapsed"]]
  figure <- place <- length(fit$lambda)
}
betas <- if (is.list(fit$beta)) fit$beta else list(fit$beta)
intercepts <- if (is.null(fit$a0)) 0 else matrix(fit$a0, length(betas))[, place]
x <- rbind(intercepts, sapply(betas, function(beta) beta[, place]))
answer(seconds, figure, fit$lambda[place], x)
"""


def glmnet(data: Data, family: str, cv: bool = False, l1_ratio: float = 1.0) -> Outcome:
    """R's package. Its folds run in parallel."""
    X, is_sparse = data.X, scipy.sparse.issparse(data.X)
    arrays = {"shape": X.shape, "y": data.y, "alphas": data.alphas, "folds": data.folds}
    arrays |= {"X": X.data, "indices": X.indices, "indptr": X.indptr} if is_sparse else {"X": X}
    flags = {"sparse": str(is_sparse).upper(), "cv": str(cv).upper()}
    script = _GLMNET % {"family": family, "l1_ratio": l1_ratio, "cores": _cores(), **flags}
    seconds, figure, alpha, *entries = _in_r(script, arrays)
    # The intercepts are the first row.
    x = np.reshape(entries, (X.shape[1] + 1, -1), order="F").squeeze()
    if cv:
        point = Point(alpha, x[1:], x[0])
        return Outcome(seconds, {"alpha": alpha, "held-out loss": figure, "point": point})
    return Outcome(seconds, last_point(alpha, x[1:], x[0]), points=int(figure))


def _cores() -> int:
    return int(os.getenv("OMP_NUM_THREADS") or os.cpu_count() or 1)


def _answer(command: list[str]) -> Any:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])
