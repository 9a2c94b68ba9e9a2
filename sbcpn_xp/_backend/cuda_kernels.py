"""Kernels that move entries about in one launch, where CuPy's indexing would take several."""

from __future__ import annotations

import functools
from typing import Any

import cupy


@functools.cache
def gather(count: int) -> Any:
    """Copies that many scalars into one array."""
    inputs = ", ".join(f"raw T in{k}" for k in range(count))
    code = "".join(f"out[{k}] = in{k}[0];" for k in range(count))
    return cupy.ElementwiseKernel(inputs, "raw T out", code, "sbcpn_xp_gather")


# Finds the column of entry i, by bisection.
_COLUMN = """
ptrdiff_t column = 0;
for (ptrdiff_t end = starts.size() - 1; end - column > 1;) {
    const ptrdiff_t middle = (column + end) / 2;
    if (starts[middle] <= i) column = middle; else end = middle;
}
"""
gather_columns = cupy.ElementwiseKernel(
    "raw T data, raw I rows, raw I starts, raw I sources",
    "T value, I row",
    _COLUMN
    + "const ptrdiff_t j = sources[column] + i - starts[column];\nvalue = data[j]; row = rows[j];",
    "sbcpn_xp_gather_columns",
)
scatter_rows = cupy.ElementwiseKernel(
    "T value, I row, raw I starts, int64 first",
    "raw T chunk",
    f"if (row >= first && row - first < chunk.shape()[0]) {{{_COLUMN}"
    "chunk[(row - first) * chunk.shape()[1] + column] = value; }",
    "sbcpn_xp_scatter_rows",
    reduce_dims=False,
)
