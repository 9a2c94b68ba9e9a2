"""What work costs on one card in one precision, estimated from the card's attributes.

Data-centre cards do float64 at half their float32 rate, and consumer cards at 1/32 or 1/64 of it.
"""

from __future__ import annotations

import functools

import cupy
from cupy.cuda import runtime

from .base import Costs

# The shares of the peak rates that cuBLAS is taken to reach on the solver's small and thin shapes.
_OF_PEAK_FLOPS, _OF_PEAK_BANDWIDTH = 1 / 3, 1 / 2
# A sparse entry has an index, and gathers from anywhere in a vector: three float64 entries' time.
_SPARSE_BYTES = 24
# An A100's, for an attribute that a driver does not give. Clocks are in kHz, and the bus in bits.
_ASSUMED = {
    "MultiProcessorCount": 108,
    "ClockRate": 1_410_000,
    "MemoryClockRate": 1_215_000,
    "GlobalMemoryBusWidth": 5120,
    "SingleToDoublePrecisionPerfRatio": 2,
}
# The compute capabilities whose multiprocessors have 64 float32 units. Others have 128.
_NARROW = "60", "70", "72", "75", "80"


def _attribute(device: int, name: str) -> int:
    try:
        found = int(runtime.deviceGetAttribute(getattr(runtime, f"cudaDevAttr{name}"), device))
    except runtime.CUDARuntimeError:
        found = 0
    return found or _ASSUMED[name]


@functools.cache
def costs_of(device: int, precision: str) -> Costs:
    card = functools.partial(_attribute, device)
    units = 64 if cupy.cuda.Device(device).compute_capability in _NARROW else 128
    # Each unit multiplies and adds in one cycle, and memory moves data twice in one.
    flops = 2e3 * card("ClockRate") * units * card("MultiProcessorCount")
    bandwidth = 2e3 * card("MemoryClockRate") * card("GlobalMemoryBusWidth") / 8
    slowdown = card("SingleToDoublePrecisionPerfRatio")
    is_double, byte = precision == "float64", 1 / (_OF_PEAK_BANDWIDTH * bandwidth)
    return Costs(
        call=1e-5,
        dense_entry=byte * (8 if is_double else 4),
        sparse_entry=byte * _SPARSE_BYTES,
        flop=(slowdown if is_double else 1) / (_OF_PEAK_FLOPS * flops),
        factor_call=5e-4,
        batched_factor_order=256,  # CuPy's own limit for cuBLAS's batched LU.
        free_syncs=False,
        check_every=12,
        chunk_entries=2**25,
        factor_entries=2**26,
        gram_flops=2.0,  # CuPy's @ calls the general product.
        single_share=1 / slowdown,
    )
