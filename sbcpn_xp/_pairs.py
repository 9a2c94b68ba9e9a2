"""Complex arrays as real ones: each entry becomes its real part, followed by its imaginary part.

Then ``Re(u^H v)`` is the real dot product, so the conjugate transpose becomes the transpose.
"""

from __future__ import annotations

from ._backend import Array, is_complex, namespace


def to_pairs(z: Array) -> Array:
    """With twice the rows. A real ``z`` has imaginary parts of zero."""
    xp = namespace(z)
    return (
        interleaved(xp.real(z), xp.imag(z)) if is_complex(z) else interleaved(z, xp.zeros_like(z))
    )


def from_pairs(x: Array) -> Array:
    return x[0::2, ...] + 1j * x[1::2, ...]


def doubled(x: Array) -> Array:
    """Each row twice."""
    return interleaved(x, x)


def interleaved(first: Array, second: Array) -> Array:
    xp = namespace(first)
    return xp.reshape(xp.stack([first, second], axis=1), (-1, *first.shape[1:]))
