"""The estimators' docstrings, put together so that each explains all of its arguments."""

from __future__ import annotations

import inspect
import textwrap

_ARGUMENTS = {
    "penalty": '``"l1"``, ``"l2"``, ``"elastic_net"``, ``"group_l2"``, ``"sparse_group"``, '
    '``"mcp"``, ``"scad"`` or a ``penalties.Penalty``. Under ``"row_l2"`` and '
    '``"row_elastic_net"`` all outputs or classes keep the same columns.',
    "alphas": "The values to try, or their number on a grid down from ``lambda_max``. The default "
    "grid has 12 for each factor of ten, and goes on until the held-out loss has stopped falling.",
    "min_ratio": "The grid's end over its start. A given one is run in full and not passed.",
    "cv": "A number of folds (by default 5), a scikit-learn splitter, or a list of splits.",
    "l1_ratio": 'For ``"elastic_net"``, ``"sparse_group"`` and ``"row_elastic_net"``: the share '
    "of the part that selects. "
    "Cross-validation also takes a list to choose from.",
    "groups": 'For ``"group_l2"`` and ``"sparse_group"``: a size, or a label for each column. By '
    "default each categorical column of a frame is a group. Labels of rows go to ``fit``.",
    "gamma": 'For ``"mcp"`` (by default 3) and ``"scad"`` (3.7): where the penalty has faded.',
    "scale": "The noise's standard deviation, for a robust loss. By default it is estimated.",
    "power": 'For ``"tweedie"``: the variance goes as the mean to this power, from 1 to 3.',
    "dispersion": 'For ``"negative_binomial"``: the variance is ``mu + dispersion * mu**2``. By '
    "default it is estimated by maximum likelihood, and 0 gives Poisson's model.",
    "quantile": 'For ``"quantile"``: the level, between 0 and 1.',
    "fit_intercept": "Whether to fit an unpenalised intercept.",
    "backend": '``"numpy"``, ``"cupy"`` or ``"auto"``: where to solve. By default, where ``X`` '
    "is. The fitted attributes are NumPy's in any case.",
    "tol": "As for ``solve``. By default 1e-8, or 1e-4 for float32 data, and 1e-3 on folds.",
    "max_iter": "The most iterations of each solve.",
    "warm_start": "Whether a fit starts from the last one's coefficients. Cross-validation starts "
    "from its own path.",
    "progress": "Whether to show a progress bar.",
    "standardize": "Whether the penalty acts on the coefficients of columns with unit standard "
    "deviation, or unit robust spread for a robust loss. ``coef_`` keeps the data's units.",
    "penalty_weights": "A factor on ``alpha`` for each column, or a mapping from column names. "
    "0 leaves a column unpenalised, and infinity leaves it out.",
    "categorical": "The names of a frame's numeric columns that are categories. Text and "
    "category columns are so anyway.",
    "missing": '``"error"``, or ``"impute"``, which fills a missing number with its column\'s '
    "training mean (the median for a robust loss), and adds an indicator for each column that had "
    "gaps.",
    "class_weight": '``"balanced"``, or a mapping from classes to factors on their rows\' weights.',
    "select": '``"best"``, or ``"1se"`` for the largest ``alpha`` within one standard error of it.',
    "scoring": "A scikit-learn scorer or its name, to choose by in place of the held-out loss.",
    "shuffle": "For a number of folds. ``True`` draws them at random, and ``False`` keeps the "
    "rows' order, as for a time series. ``None`` keeps it too, but warns if it changed the model.",
    "random_state": "The seed of shuffled folds.",
    "relax": "Whether to blend each fit with the unpenalised refit on its columns: the relaxed "
    "lasso. The fit's share, of 0, 0.25, 0.5, 0.75 or 1, is chosen too.",
    "max_features": "The grid ends before more columns than this enter. A category counts once.",
    "alpha_per_output": "Whether each output gets its own grid and choice. ``alpha_`` is then a "
    "vector, and the attributes along the grid are lists with an entry for each output.",
    "n_jobs": "The threads for the folds; -1 for all cores. By default all, where that pays.",
}
_IMPORTANCES = "``column_importances_`` has a number for each column of ``X``, 0 if it is not used."
_CHOSEN = (
    "Also ``alpha_``, ``l1_ratio_`` and ``relax_``, and for those two ``alphas_``, with a row for "
    "each in ``coef_path_``, ``intercept_path_`` and ``cv_losses_``, which has a column for each "
    "fold and holds minus the scores under ``scoring``."
)


def explain(kind: type, attributes: str, **own: str) -> None:
    """Add the arguments and the fitted attributes to the class's docstring."""
    names, texts = inspect.signature(kind).parameters, _ARGUMENTS | own
    wrapper = textwrap.TextWrapper(92, initial_indent=" " * 4, subsequent_indent=" " * 8)
    arguments = "\n".join(wrapper.fill(f"{name}: {texts[name]}") for name in names)
    after = f"After ``fit``: {attributes} {_IMPORTANCES} {_CHOSEN if 'cv' in names else ''}"
    parts = inspect.cleandoc(kind.__doc__ or ""), f"Args:\n{arguments}", textwrap.fill(after, 92)
    kind.__doc__ = "\n\n".join(parts)
