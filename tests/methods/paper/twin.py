"""The paper's four boxes in plain NumPy, with the full Jacobian and no shared code."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Plain:
    objective: object  # x -> value, subgradient
    rows: object  # x -> values, Jacobian
    A: np.ndarray
    b: np.ndarray
    lower: object = -np.inf
    upper: object = np.inf

    def worst(self, x):
        values, jacobian = self.rows(x)
        residual = self.A @ x - self.b
        values = np.concatenate([values, np.abs(residual)])
        jacobian = np.vstack([jacobian, np.sign(residual)[:, None] * self.A])
        return values.max(), jacobian[values.argmax()]

    def clipped(self, x):
        values, jacobian = self.rows(x)
        return np.maximum(values, 0), (values > 0)[:, None] * jacobian

    def project(self, x):
        return np.clip(x, self.lower, self.upper)


def sg(plain, x, steps, eps=1e-3):
    for _ in range(steps):
        worst, g = plain.worst(x)
        if worst <= eps:
            worst, g = eps, plain.objective(x)[1]
        x = plain.project(x - worst / (g @ g) * g)
    return x


def _dual_averaging(direction, plain, x0, duals, steps, scale):
    n = len(x0)
    z0 = z = np.concatenate([x0, np.zeros(duals)])
    s, summed, delta, beta = 0, 0, 0, 1
    for _ in range(steps):
        G = direction(z[:n], z[n:])
        length = np.linalg.norm(G)
        s, summed, delta = s + G / length, summed + z[:n] / length, delta + 1 / length
        z = z0 - scale * s / beta
        z[:n] = plain.project(z[:n])
        beta += 1 / beta
    return summed / delta


def single_dsg(plain, x0, steps, scale=1):
    def direction(x, multiplier):
        worst, g = plain.worst(x)
        return np.append(plain.objective(x)[1] + multiplier * g * (worst > 0), -max(worst, 0))

    return _dual_averaging(direction, plain, x0, 1, steps, scale)


def multi_dsg(plain, x0, steps, rho=0, scale=1):
    m = len(plain.rows(x0)[0])

    def direction(x, duals):
        F, jacobian = plain.clipped(x)
        residual = plain.A @ x - plain.b
        g = plain.objective(x)[1] + (duals[:m] + 2 * rho * F) @ jacobian
        return np.concatenate([g + (duals[m:] + 2 * rho * residual) @ plain.A, -F, -residual])

    return _dual_averaging(direction, plain, x0, m + len(plain.b), steps, scale)


def pds(plain, x, steps, s, rho=None, delta=0.5, scale=1):
    rho = 1 / s if rho is None else rho
    lam, nu = np.zeros(len(plain.rows(x)[0])), np.zeros(len(plain.b))

    def penalty(v):
        return rho * s * np.linalg.norm(v) ** (s - 2) * v if v.any() else v

    for k in range(steps):
        F, jacobian = plain.clipped(x)
        residual = plain.A @ x - plain.b
        g = plain.objective(x)[1] + (lam + penalty(F)) @ jacobian
        g = g + (nu + penalty(residual)) @ plain.A
        alpha = scale * (k + 1) ** (delta / 2 - 1) / np.sqrt(g @ g + F @ F + residual @ residual)
        x, lam, nu = plain.project(x - alpha * g), lam + alpha * F, nu + alpha * residual
    return x
