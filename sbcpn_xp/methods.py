"""Named methods from the literature. Each is only a choice of parts."""

from __future__ import annotations

from . import curvature, sampling, steps, subsolvers
from ._method import Method

__all__ = ["ipnm", "rbcd", "regularized_subspace_newton", "subspace_newton", "vm"]


def ipnm() -> Method:
    """Zhu's inexact proximal Newton method: Algorithm 1 on all coordinates at once."""
    return Method(sampler=sampling.Full())


def vm(size: int) -> Method:
    """Lee and Wright's variable metric block-coordinate descent, with ten SpaRSA steps a block."""
    return Method(
        sampler=sampling.Cyclic(size),
        subsolver=subsolvers.SpaRSA(max_iter=10),
        step=steps.Armijo(),
    )


def rbcd(size: int, lipschitz: float | None = None) -> Method:
    """Richtárik and Takáč's randomised block-coordinate descent: steps of ``1 / L_S``.

    Pass ``lipschitz`` where the smooth term has no known constant.
    """
    return Method(
        sampler=sampling.Uniform(size, contiguous=True),
        curvature=curvature.Zero(lipschitz),
        step=steps.UnitStep(lipschitz),
    )


def subspace_newton(size: int) -> Method:
    """Gower and others' randomised subspace Newton method. For a smooth penalty, or none."""
    return Method(
        sampler=sampling.Uniform(size),
        curvature=curvature.Exact(mu=0.0),
        subsolver=subsolvers.CG(),
    )


def regularized_subspace_newton(size: int) -> Method:
    """Fuji, Poirion and Takeda's method for nonconvex ``f``. For a smooth penalty, or none."""
    return Method(
        sampler=sampling.Uniform(size),
        curvature=curvature.Exact(mu=0.0, c1=2.0, c2=1.0, power=0.5),
        subsolver=subsolvers.CG(),
        step=steps.Armijo(),
    )
