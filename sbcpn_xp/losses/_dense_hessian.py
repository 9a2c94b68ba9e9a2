"""The dense Hessian ``sum_i (diag(d_i) - u_i u_i') (x) a_i a_i'`` of a loss of several outputs.

It is for the models of Newton steps. Any matrix serves there, since only the gradient certifies a
point, so this one leaves out the weakest couplings where that is much cheaper.
"""

from __future__ import annotations

import itertools

import numpy as np

from .._backend import Array, Backend, HostArray

# A row's coupling of two outputs is left out below this fraction of the mean over the rows. Late in
# a path of classes, that drops most rows, and never more than this fraction of the coupling.
_NEGLIGIBLE = 0.1
# The array calls for the block of one pair of outputs.
_CALLS_PER_BLOCK = 100


def of_outputs(
    backend: Backend,
    columns: Array,
    chosen: HostArray,
    outputs: HostArray,
    weights: Array,
    coupling: Array | None,
) -> Array:
    """Each coordinate has one of the ``chosen`` rows of ``columns``, and one of the ``outputs``.

    ``weights`` are ``d`` and ``coupling`` is ``u``, each with a row for each output.
    """
    whole_cost = 2 * backend.costs.flop * len(chosen) ** 2 * columns.shape[1]
    if whole_cost > _CALLS_PER_BLOCK * backend.costs.call * weights.shape[0] ** 2 / 2:
        return _by_blocks(backend, columns, chosen, outputs, weights, coupling)
    rows, own = backend.take(columns, backend.index(chosen)), backend.index(outputs)
    grams = (rows * backend.take(weights, own)) @ rows.T
    matrix = backend.xp.where(own[:, None] == own, grams, 0.0)
    if coupling is None:
        return matrix
    rows *= backend.take(coupling, own)
    return matrix - rows @ rows.T


def _by_blocks(
    backend: Backend,
    columns: Array,
    chosen: HostArray,
    outputs: HostArray,
    weights: Array,
    coupling: Array | None,
) -> Array:
    """A block for each pair of outputs, from the rows that couple them.

    The diagonal blocks are exact. For classes they dominate the others, so it stays semidefinite.
    """
    xp, take, present = backend.xp, backend.take, np.unique(outputs).tolist()
    parts = {k: take(columns, backend.index(chosen[outputs == k])) for k in present}
    blocks = {}
    for k, part in parts.items():
        if coupling is None:
            blocks[k, k] = (part * weights[k, :]) @ part.T
        else:  # A product with its own transpose takes half the flops.
            root = part * xp.sqrt(xp.maximum(weights[k, :] - coupling[k, :] ** 2, 0.0))
            blocks[k, k] = root @ root.T
    for k, other in itertools.combinations(present, 2):
        if coupling is None:
            block = backend.full((parts[k].shape[0], parts[other].shape[0]))
        else:
            products = coupling[k, :] * coupling[other, :]
            rows = xp.nonzero(xp.abs(products) > _NEGLIGIBLE * xp.mean(xp.abs(products)))[0]
            left, right = (backend.take_last(parts[j], rows) for j in (k, other))
            left *= -take(products, rows)
            block = left @ right.T
        blocks[k, other], blocks[other, k] = block, block.T
    matrix = xp.concat([xp.concat([blocks[k, j] for j in present], axis=1) for k in present])
    return backend.submatrix(matrix, backend.index(np.argsort(np.argsort(outputs, kind="stable"))))
