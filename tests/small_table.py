"""The data and settings that the tests of cross-validation and of raw columns share."""

import numpy as np

RNG = np.random.default_rng(0)
X = RNG.standard_normal((150, 8))
SIGNAL = X[:, :3] @ [1.0, -0.7, 0.5]
Y, WEIGHTS = SIGNAL + 0.5 * RNG.standard_normal(150), RNG.uniform(0.5, 2, 150)
COUNTS, LABELS = RNG.poisson(np.exp(SIGNAL / 2)).astype(float), Y > 0.8
UNITS = 10.0 ** np.array([-3, 4, 0, 6, -2, 1, 0, 2])
TIGHT = {"tol": 1e-12, "max_iter": 10**5}
SEEDED = {"max_examples": 15, "derandomize": True, "deadline": None, "database": None}
