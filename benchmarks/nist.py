"""NIST's 27 nonlinear regressions from both starts, as ``SmoothFunction``s of values and gradients.

The data and the certified values are those of NIST's Statistical Reference Datasets.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from numpy import arctan, cos, exp, pi, sin

from sbcpn_xp import Problem, SmoothFunction, solve

from . import common


def _rational(degree: int) -> Callable[[Any, Any], Any]:
    return lambda b, x: np.polyval(b[degree::-1], x) / (1 + x * np.polyval(b[:degree:-1], x))


def _enso(b: Any, x: Any) -> Any:
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in cycles)


def _gauss(b: Any, x: Any) -> Any:
    peaks = sum(height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:]))
    return b[0] * exp(-b[1] * x) + peaks


MODELS: dict[str, Callable[[Any, Any], Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": _gauss,
    "Hahn1": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational(3),
}


def runs(folder: Path, decades: float, seed: int = 0) -> Iterator[tuple[str, Any, Any, Any]]:
    """Each run's name, function, start and answer, in units up to ``10**decades`` from NIST's."""
    rng = np.random.default_rng(seed)
    for path in sorted(folder.glob("*.dat")):
        text = path.read_text()
        table = np.loadtxt(re.findall(r"^ *b\d+ = (.*)", text, re.M))
        y, *x = np.loadtxt(text.splitlines()[60:]).T
        y, x = (np.log(y), x) if path.stem == "Nelson" else (y, x[0])
        model = MODELS.get(path.stem) or MODELS[path.stem[:-1]]
        units = 10 ** rng.uniform(-decades, decades, len(table))
        f = _least_squares(model, x, y, units)
        for k in 0, 1:
            yield f"{path.stem} {k + 1}", f, table[:, k] / units, table[:, 2] / units


def _least_squares(model: Any, x: Any, y: Any, units: Any) -> SmoothFunction:
    def gradient(p: Any) -> Any:
        # Complex steps give the Jacobian to full precision.
        jacobian = np.array([model(p * units + 1e-100j * e, x).imag for e in np.eye(len(p))])
        return 1e100 * jacobian @ (model(p * units, x) - y) * units

    return SmoothFunction(
        len(units), lambda p: np.sum((model(p * units, x) - y) ** 2) / 2, gradient
    )


def _ours(f: SmoothFunction, x0: Any) -> tuple[Any, bool]:
    result = solve(Problem(f), x0=x0)
    return result.x, result.converged


def _lbfgsb(f: SmoothFunction, x0: Any) -> tuple[Any, bool]:
    """On variables divided by their starts, with its tolerances at their tightest."""
    found = scipy.optimize.minimize(
        lambda u: (f.value(u * x0), f.gradient(u * x0) * x0),
        np.ones(len(x0)),
        jac=True,
        method="L-BFGS-B",
        options={"ftol": 0, "gtol": 0},
    )
    return found.x * x0, found.success


def _row(name: str, solver: Any, folder: Path, decades: float) -> dict[str, Any]:
    missed, false = [], 0
    for run, f, x0, answer in runs(folder, decades):
        x, converged = solver(f, x0)
        if not np.allclose(x, answer, rtol=1e-4, atol=0):
            missed.append(run)
            false += converged
    units = f"times 1e-{decades} to 1e{decades}" if decades else "NIST's"
    counts = {"four digits": 54 - len(missed), "falsely converged": false}
    return {"solver": name, "units": units, **counts, "missed": ", ".join(missed[:6])}


def main() -> None:
    options = common.parser(__doc__, backend=False).parse_args()
    warnings.simplefilter("ignore")
    cases = ("sbcpn_xp", _ours, 0), ("sbcpn_xp", _ours, 3), ("sbcpn_xp", _ours, 8)
    rows = (
        _row(name, solver, options.data / "nist", decades)
        for name, solver, decades in (*cases, ("L-BFGS-B, scaled", _lbfgsb, 0))
    )
    common.report("nist", rows, options.out)


if __name__ == "__main__":
    main()
