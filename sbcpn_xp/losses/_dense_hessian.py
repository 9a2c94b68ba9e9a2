"""The dense Hessian ``sum_i (diag(d_i) - u_i u_i') (x) a_i a_i'`` of a loss of several outputs.

Every solver forms it here. The model of a Newton step need not be exact, since only the gradient
certifies a point, so it may leave out the weakest couplings where that is much cheaper.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from .._backend import Array, Backend, HostArray

# A row's coupling of two outputs is left out below this fraction of the mean over the rows. Late in
# a path of classes, that drops most rows, and never more than this fraction of the coupling.
_NEGLIGIBLE = 0.1
# The array calls for the block of one pair of outputs, and for choosing its rows.
_CALLS_PER_BLOCK, _CALLS_TO_CHOOSE = 15, 85


def of_outputs(
    backend: Backend,
    columns: Array,
    chosen: HostArray,
    outputs: HostArray,
    weights: Array,
    coupling: Array | None,
    exact: bool = False,
) -> Array:
    """Each coordinate has one of the ``chosen`` rows of ``columns``, and one of the ``outputs``.

    ``weights`` are ``d`` and ``coupling`` is ``u``, each with a row for each output. For an
    ``exact`` matrix they may also have a leading batch axis.
    """
    xp, costs, (*batch, count, m) = backend.xp, backend.costs, weights.shape
    calls = (_CALLS_PER_BLOCK + (not exact) * _CALLS_TO_CHOOSE) * count**2 / 2
    if 2 * costs.flop * len(chosen) ** 2 * m * math.prod(batch) > calls * costs.call:
        return _by_blocks(backend, columns, chosen, outputs, weights, coupling, exact)
    rows, own = backend.take(columns, backend.index(chosen)), backend.index(outputs)
    grams = (rows * xp.take(weights, own, axis=len(batch))) @ rows.T
    matrix = xp.where(own[:, None] == own, grams, 0.0)
    if coupling is None:
        return matrix
    rows = rows * xp.take(coupling, own, axis=len(batch))
    return matrix - rows @ rows.mT


def _by_blocks(
    backend: Backend,
    columns: Array,
    chosen: HostArray,
    outputs: HostArray,
    weights: Array,
    coupling: Array | None,
    exact: bool,
) -> Array:
    """A block for each pair of outputs, from the rows that couple them.

    The diagonal blocks are exact. For classes they dominate the others, so it stays semidefinite.
    """
    xp, take, present = backend.xp, backend.take, np.unique(outputs).tolist()
    parts = {k: take(columns, backend.index(chosen[outputs == k])) for k in present}
    blocks = {}
    for k, part in parts.items():
        own = weights[..., k : k + 1, :]
        if coupling is None:
            blocks[k, k] = (part * own) @ part.T
        else:  # A product with its own transpose takes half the flops.
            root = part * xp.sqrt(xp.maximum(own - coupling[..., k : k + 1, :] ** 2, 0.0))
            blocks[k, k] = root @ root.mT
    for k, other in itertools.combinations(present, 2):
        left, right = parts[k], parts[other]
        if coupling is None:
            block = backend.full((*weights.shape[:-2], left.shape[0], right.shape[0]))
        else:
            products = -coupling[..., k, :] * coupling[..., other, :]
            if not exact:
                rows = xp.nonzero(xp.abs(products) > _NEGLIGIBLE * xp.mean(xp.abs(products)))[0]
                left, right, products = (
                    backend.take_last(a, rows) for a in (left, right, products)
                )
            block = (left * products[..., None, :]) @ right.T
        blocks[k, other], blocks[other, k] = block, block.mT
    strips = [xp.concat([blocks[k, j] for j in present], axis=-1) for k in present]
    matrix, order = xp.concat(strips, axis=-2), np.argsort(np.argsort(outputs, kind="stable"))
    index = backend.index(order)
    return backend.take_last(xp.take(matrix, index, axis=matrix.ndim - 2), index)
