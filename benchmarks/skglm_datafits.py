"""Datafits in the form that skglm compiles."""

import numpy as np
from numba import float64, int32
from skglm.datafits import BaseDatafit, QuadraticGroup


class StudentT(BaseDatafit):
    def __init__(self, nu):
        self.nu = nu

    def get_spec(self):
        return (("nu", float64),)

    def params_to_dict(self):
        return {"nu": self.nu}

    def initialize(self, X, y):
        pass

    def initialize_sparse(self, data, indptr, indices, y):
        pass

    def get_lipschitz(self, X, y):
        return 2 / self.nu * (X**2).sum(axis=0) / len(y)

    def get_lipschitz_sparse(self, data, indptr, indices, y):
        squares = np.zeros(len(indptr) - 1)
        for j in range(len(squares)):
            for k in range(indptr[j], indptr[j + 1]):
                squares[j] += data[k] ** 2
        return 2 / self.nu * squares / len(y)

    def value(self, y, w, Xw):
        return np.log1p((Xw - y) ** 2 / self.nu).sum() / len(y)

    def gradient_scalar(self, X, y, w, Xw, j):
        r = Xw - y
        return 2 * (X[:, j] * r / (self.nu + r * r)).sum() / len(y)

    def gradient_scalar_sparse(self, data, indptr, indices, y, Xw, j):
        total = 0.0
        for k in range(indptr[j], indptr[j + 1]):
            r = Xw[indices[k]] - y[indices[k]]
            total += data[k] * r / (self.nu + r * r)
        return 2 * total / len(y)

    def full_grad_sparse(self, data, indptr, indices, y, Xw):
        r = Xw - y
        slopes = 2 * r / (self.nu + r * r) / len(y)
        gradient = np.zeros(len(indptr) - 1)
        for j in range(len(gradient)):
            for k in range(indptr[j], indptr[j + 1]):
                gradient[j] += data[k] * slopes[indices[k]]
        return gradient

    def intercept_update_step(self, y, Xw):
        return 0.0


class KnownGroups(QuadraticGroup):
    """skglm's own group datafit, spared the power iterations that take most of its solve."""

    def __init__(self, grp_ptr, grp_indices, constants):
        self.grp_ptr, self.grp_indices, self.constants = grp_ptr, grp_indices, constants

    def get_spec(self):
        return ("grp_ptr", int32[:]), ("grp_indices", int32[:]), ("constants", float64[:])

    def params_to_dict(self):
        return {
            "grp_ptr": self.grp_ptr,
            "grp_indices": self.grp_indices,
            "constants": self.constants,
        }

    def get_lipschitz_sparse(self, data, indptr, indices, y):
        return self.constants
