"""What the parts of a method remember during one run."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass


@dataclass
class Memory:
    deadline: float = math.inf

    # The last step: its size (0 if none was found), and its curvature over its slope, which is
    # about 1/2 for a good model and more for one that is too flat.
    step_size: float | None = None
    bend: float = 0.5
    # Iterations of the subsolver in this iteration.
    inner_iterations: int = 0
    # The fraction of the block's violation that the next inner solve may leave.
    forcing: float = 0.1
    # Whether the last inner solve aimed at the run's own tolerance.
    finishing: bool = False

    # The default curvature rule.
    blend: float | None = None
    damping: float | None = None
    caution: int = 0
    setbacks: int = 0

    # The step rules' Lipschitz estimate, and the least that it may be.
    lipschitz: float = 0.0
    least_lipschitz: float | None = None

    # The subsolvers: SSN's proximal weight, FISTA's curvature, and the products that CG needs.
    proximal_weight: float = 1e-2
    fista_curvature: float = 1.0
    cg_products: float = 0.0
    # Whether, since the last survey, neither products nor factorisations could finish a solve.
    solve_failed: bool = False
    # Solves that go without pivoting, and how many more do after each time that it cycles.
    pivoting_pause: int = 0
    pivoting_setbacks: int = 0
    # The CG iterations that SSN's last Newton system took.
    newton_cg_iterations: int = 30

    def out_of_time(self) -> bool:
        return time.perf_counter() >= self.deadline
