"""A fitted estimator as text for a person."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np

from ._effects import Effect, effects_of
from ._messages import counted, listed
from ._penalty import reads
from ._text import Text, aligned, one_line

_MOST_ROWS_NAMED = 20
# What bounds the length: the models shown, and the lines that their tables share.
_MOST_MODELS, _MOST_LINES = 8, 64
_WIDTH = 100
_LISTS_OF_NAMES = "numbers", "levels", "imputed"
_TOO_LARGE = "it keeps nothing, so pass a smaller one, or cross-validate"


def summary(estimator: Any) -> str:
    outputs = getattr(estimator, "_outputs", None)
    facts = _reading(estimator) | _fit(estimator) | ({} if outputs else _choice(estimator))
    loss, penalty = (_named(part) for part in (estimator.loss, estimator.penalty))
    penalty = "no penalty" if getattr(estimator, "alpha", None) == 0 else f"penalty {penalty}"
    title = f"{type(estimator).__name__}: loss {loss}, {penalty}"
    lines, headings = [title, *_facts(facts)], _headings(estimator)
    shown = headings[:_MOST_MODELS]
    for i, heading in enumerate(shown):
        lines += ["", *filter(None, [one_line(heading)])]
        if outputs:
            lines += _facts(_choice(outputs[i]))
        lines += _table(outputs[i] if outputs else estimator, 0 if outputs else i, len(shown))
    if others := [one_line(heading) for heading in headings[_MOST_MODELS:]]:
        lines += ["", f"coef_ also has {listed(others)}."]
    return Text("\n".join(lines))


def _named(part: Any) -> str:
    """A user's class without a text of its own goes by its name, not its address."""
    return type(part).__name__ if " object at 0x" in str(part) else str(part)


def _facts(facts: dict[str, str]) -> list[str]:
    wrapper = textwrap.TextWrapper(
        _WIDTH, subsequent_indent=" " * 12, break_long_words=False, break_on_hyphens=False
    )
    lines = []
    for name, text in facts.items():
        if name in _LISTS_OF_NAMES:  # A name may have spaces, so these break only after commas.
            text = ", ".join(item.replace(" ", "\0") for item in text.split(", "))
        if text:
            lines.append(wrapper.fill(f"  {name:<9} {text}").replace("\0", " "))
    return lines


def _headings(estimator: Any) -> list[str]:
    classes, count = getattr(estimator, "classes_", None), len(np.atleast_2d(estimator.coef_))
    if classes is None:
        is_named = count > 1 or estimator._output_names
        return list(estimator._output_labels()) if is_named else [""]
    if estimator._is_multinomial:
        return [f"class {label}" for label in classes]
    if count == 1:
        return [f"{classes[1]} against {classes[0]}"]
    return [f"{label} against the rest" for label in classes]


def _reading(estimator: Any) -> dict[str, str]:
    """The data, and how a frame's columns were read."""
    rows, encoding, labels = estimator._training_rows, estimator._encoding, estimator._column_labels
    data = [counted(rows, "weighted row" if estimator._had_weights else "row")] if rows else []
    data += [counted(len(labels), "column"), *["standardised"] * bool(estimator.standardize)]
    facts = {"data": ", ".join(data + ["with an offset"] * estimator._had_offset)}
    facts |= getattr(estimator, "_survival_facts", {})
    if encoding.names is not None or encoding.levels is not None:
        columns = list(zip(labels, encoding.levels or [None] * len(labels), strict=True))
        facts["numbers"] = listed([name for name, known in columns if known is None], 30)
        levels = [f"{name} ({len(known)})" for name, known in columns if known is not None]
        facts["levels"] = listed(levels, 30)
    fills = [f"{labels[j]} by {encoding.fills[j]:.4g}" for j in encoding.gaps]
    return facts | {"imputed": listed(fills, 10)}


def _fit(estimator: Any) -> dict[str, str]:
    nonzero = np.atleast_2d(estimator.coef_) != 0
    used = np.unique(estimator._sources[nonzero.any(axis=0)])
    columns = f"{len(used)} of {estimator.n_features_in_} columns"
    coefficients = f"{nonzero.sum()} of {nonzero.size} coefficients"
    is_same = nonzero.size == estimator.n_features_in_
    facts = {"kept": coefficients if is_same else f"{columns}, {coefficients}"}
    facts["solver"] = "converged" if estimator.converged_ else "did not converge: see fit's warning"
    if getattr(estimator, "dispersion_", None) is not None:
        facts["variance"] = f"mean + {listed(_numbers(estimator.dispersion_))} * mean^2"
    if getattr(estimator, "scale_", None) is not None:
        facts["scale"] = listed(_numbers(estimator.scale_), _MOST_MODELS)
    if getattr(estimator, "outliers_", None) is not None:
        found = np.unique(np.nonzero(estimator.outliers_)[0]).tolist()
        positions = f", at positions {listed(found, _MOST_ROWS_NAMED)}" if found else ""
        facts["outliers"] = counted(len(found), "row") + positions
    return facts


def _numbers(values: Any) -> list[str]:
    return [f"{value:.4g}" for value in np.ravel(values)]


def _rough(error: float) -> str:
    """Two digits, as 140 and not as 1.4e+02."""
    return f"{float(f'{error:.2g}'):g}"


def _choice(estimator: Any) -> dict[str, str]:
    """The penalty's strength, and what cross-validation found."""
    if not hasattr(estimator, "alpha_"):
        if estimator.alpha is None and isinstance(estimator.penalty, str):
            advice = "" if estimator.coef_.any() else f"; {_TOO_LARGE}"
            return {"alpha": f"{estimator._default_alpha:g}, the default{advice}"}
        return {"alpha": "" if estimator.alpha is None else f"{estimator.alpha:.4g}"}
    rule = "within one standard error of the best" if estimator.select == "1se" else "the best"
    folds = f"{estimator.cv_losses_.shape[1]} {'shuffled ' * bool(estimator.shuffle)}folds"
    facts = {"alpha": f"{estimator.alpha_:.4g}, {rule} of {len(estimator.alphas_)} on {folds}"}
    if reads(estimator, "l1_ratio"):
        facts["l1_ratio"] = f"{estimator.l1_ratio_:g}"
    if estimator.relax:
        facts["relax"] = f"{estimator.relax_:g} of the penalised fit, and the rest of its refit"
    curve, place = estimator._curve(), estimator.alphas_.tolist().index(estimator.alpha_)
    mean, error, measure = curve.mean[place], curve.error[place], estimator._held_out
    if estimator.scoring is not None:
        name = estimator.scoring if isinstance(estimator.scoring, str) else "score"
        rows = " on the inliers" * hasattr(estimator, "outliers_")
        facts["scoring"] = f"{name} {-mean:.4g}{rows}, standard error {_rough(error)}"
    if measure is not None:
        summed = ", summed over the models" * (len(np.atleast_2d(estimator.coef_)) > 1)
        summed *= not getattr(estimator, "_is_multinomial", False)
        facts["held out"] = (
            f"{measure['name']} {measure['mean']:.5g} (standard error {_rough(measure['error'])}); "
            f"null model {measure['null']:.5g}{summed}"
        )
    elif estimator.scoring is None:  # Release 0.2 stored no more.
        facts["held out"] = f"loss {mean:.4g}, standard error {_rough(error)}"
    return facts


def _table(estimator: Any, model: int, models: int) -> list[str]:
    intercept, effects = effects_of(estimator, model)
    ratio, room = estimator._ratio, max(_MOST_LINES // models - 3, 5)

    def cells(effect: Effect) -> list[str]:
        if effect.value is None:
            return [effect.name, "0", "", "1" if ratio else "", effect.note]
        with np.errstate(over="ignore"):
            factor = f"{np.exp(effect.value):.4g}" if ratio else ""
        spread = "" if effect.standardised is None else f"{effect.standardised:.4g}"
        return [effect.name, f"{effect.value:.5g}", spread, factor, effect.note]

    rows = [["", "coefficient", "" if estimator._spreads is None else "x spread", ratio or "", ""]]
    if estimator.fit_intercept:
        note = "at the baselines" if any(effect.note for effect in effects) else ""
        rows.append(["(intercept)", f"{intercept:.5g}", "", "", note])
    lines = aligned(rows + [cells(effect) for effect in effects[:room]])
    if len(effects) > room:
        lines.append(f"  ... and {len(effects) - room} more, which coef_ and coef_names_ have")
    return lines
