"""What the solver needs of ``f``: at a point, on a block, and along a line."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from .._backend import Array, Backend
from .._terms.groups import Block
from ..losses._row_losses import RowLosses
from .columns import ColumnSizes
from .hessians import Hessian


@dataclass
class DerivativeNorms:
    """Norms of the vector ``u`` of the loss's derivatives, which give the KKT test its scale.

    The gradient is ``A' u``, so ``|gradient_j| <= ||A_j|| ||u||``. Unlike the gradient, ``u`` need
    not vanish at a solution.
    """

    # A float; or for a batch of points, a column.
    now: Array
    # The same for the model with no coefficients, and whether all derivatives vanish there.
    null: float = 0.0
    null_is_flat: bool = False
    # How far ``now`` can move for each unit of relative error in the predictions.
    sensitivity: Array = 0.0
    # The same for errors in x, which is more if large terms cancel. None unless asked for.
    cancellation: float | None = None


class Line(ABC):
    """``f`` along ``x + alpha * d``."""

    # The constant second derivative in alpha, where f is known to be quadratic.
    curvature: float | None = None
    # There, the change in the block's gradient over the whole step, if that costs no product.
    gradient_change: Array | None = None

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

    @property
    def row_losses(self) -> RowLosses | None:
        """The rows that the block touches, if each has a loss of its own."""
        return None

    @abstractmethod
    def gradient(self) -> Array: ...

    @abstractmethod
    def hessian(self, row_weights: Array | None, intercept_shift: float) -> Hessian:
        """The Hessian; or a linear model's Gram matrix with these weights in its place."""

    def lagged(self, row_weights: Array) -> Array:
        """The weights of the Gram matrix last formed if they are near these, and else these."""
        return row_weights

    @abstractmethod
    def typical_curvature(self) -> float:
        """A positive size for the Hessian's diagonal, in units of the columns' squared sizes."""

    @abstractmethod
    def line(self, d: Array, intercept_step: Array) -> Line: ...

    def lipschitz(self) -> float:
        """A Lipschitz constant of the gradient on the block."""
        raise NotImplementedError


class Smooth(ABC):
    """``f`` without its separable parts, at a point that moves during one run."""

    backend: Backend
    sizes: ColumnSizes
    # A float; or with several outputs a host vector, as are its gradient and its steps.
    intercept: Array = 0.0
    outputs = 1
    quadratic = False
    convex = False
    has_rows = False
    # Whether the Hessian is a Gram matrix with a weight for each row.
    weighs_rows = False
    # Whether the loss flattens for large residuals.
    robust = False
    has_lipschitz_bound = False
    # Whether a smaller block has cheaper products.
    cheaper_blocks = False
    # Whether it is a linear model whose matrix is known only by its products.
    is_matrix_free = False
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
    def derivative_norms(self, x: Array | None = None) -> DerivativeNorms:
        """Given the point ``x``, also its cancellation, which may cost a product."""

    @abstractmethod
    def restrict(self, block: Block) -> SmoothBlock: ...

    def value_plus(self, other: Array) -> float:
        return self.value() + float(other)

    def predictions(self) -> Array | None:
        """Those of all rows, if ``f`` is a sum over rows."""
        return None

    def reported(self, x: Array, home: Backend) -> tuple[Array, Array]:
        """Copies of ``x`` and the intercept on ``home``, in the shapes that users know."""
        return home.asarray(self.backend.copy(x)), self.intercept

    def has_drifted(self) -> bool:
        """Whether the caches have lost digits, by going far out and coming back."""
        return False

    def intercept_gradient(self) -> Array:
        return 0.0

    def start_at(self, x: Array) -> None:
        """Move to ``x``, with the intercept that is best there."""
        self.move_to(x)
