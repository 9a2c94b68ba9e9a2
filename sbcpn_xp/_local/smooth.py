"""What the solver needs of ``f``: at a point, on a block, and along a line."""

from __future__ import annotations

from abc import ABC, abstractmethod

from .._backend import Array, Backend
from .._terms.groups import Block
from .hessians import Hessian


class Line(ABC):
    """``f`` along ``x + alpha * d``."""

    # The constant second derivative in alpha, where f is known to be quadratic.
    bend: float | None = None

    @abstractmethod
    def value_change(self, alpha: float, y: Array) -> float:
        """The change in ``f`` at ``alpha``, where the block's coordinates are ``y``."""

    @abstractmethod
    def slope_change(self, alpha: float, y: Array) -> float:
        """The change in the derivative along ``d``."""

    @abstractmethod
    def noise(self) -> float:
        """A bound on the rounding error of ``value_change``."""

    @abstractmethod
    def accept(self, alpha: float, y: Array) -> None:
        """Move the smooth term's caches to ``alpha``."""


class SmoothBlock(ABC):
    """``f`` as a function of a block's coordinates, and the intercept, at the current point."""

    block: Block
    # Rough seconds for the block's gradient.
    gradient_cost: float

    @abstractmethod
    def gradient(self) -> Array: ...

    @abstractmethod
    def hessian(self, row_weights: Array | None, intercept_shift: float) -> Hessian:
        """The Hessian; or a linear model's Gram matrix with these weights in its place."""

    @abstractmethod
    def typical_curvature(self) -> float:
        """A positive size for the Hessian's diagonal, in units of the squared ``scales``."""

    @abstractmethod
    def line(self, d: Array, intercept_step: float) -> Line: ...

    def lipschitz(self) -> float:
        """A Lipschitz constant of the gradient on the block."""
        raise NotImplementedError


class Smooth(ABC):
    """``f`` without its separable parts, at a point that moves during one run."""

    backend: Backend
    # The size of each coordinate's effect: its column's norm. Zero means no effect at all.
    scales: Array
    # Only with an intercept: the columns' means, and their norms about those.
    means: Array | None = None
    spreads: Array
    # The intercept's own scale; zero if there is none.
    intercept_scale = 0.0
    intercept = 0.0
    # What ``slope_size`` is for the model with no coefficients.
    null_slope_size = 0.0
    # Whether every slope vanishes there, as for targets that are all zero.
    null_is_flat = False
    quadratic = False
    convex = False
    has_lipschitz_bound = False
    # Whether a smaller block has cheaper products.
    cheaper_blocks = False
    # Whether the whole Hessian costs less than the array calls of an iteration or two.
    is_small = False
    # Rough seconds for the whole gradient.
    gradient_cost: float

    @abstractmethod
    def move_to(self, x: Array, within: SmoothBlock | None = None) -> None:
        """Recompute all caches from the data. ``within`` holds every nonzero of ``x``."""

    @abstractmethod
    def value(self) -> float: ...

    @abstractmethod
    def gradient(self) -> Array: ...

    @abstractmethod
    def slope_size(self) -> float:
        """A bound on ``|gradient| / scales`` that need not vanish at a solution."""

    @abstractmethod
    def restrict(self, block: Block) -> SmoothBlock: ...

    def slope_sensitivity(self) -> float:
        """How far ``slope_size`` can move for each unit of relative error in the predictions."""
        return 0.0

    def cancellation(self, x: Array) -> float:
        """The same for relative errors in ``x``, which is more if large terms cancel."""
        return 0.0

    def has_drifted(self) -> bool:
        """Whether the caches have lost digits, by going far out and coming back."""
        return False

    def intercept_gradient(self) -> float:
        return 0.0

    def start_at(self, x: Array) -> None:
        """Move to ``x``, with the intercept that is best there."""
        self.move_to(x)

    def falls_for_ever(self) -> bool:
        """Whether scaling the point up shows that ``f`` has no minimiser."""
        return False
