"""Sampling a linear plant, its noise and a quadratic cost, and the regulator that follows."""

import math

import numpy as np
from scipy.linalg import expm, solve_discrete_are

from dilutio.core.arrays import Array


def transition(dynamics: Array, intensity: Array, dt: float) -> tuple[Array, Array]:
    """exp(F·dt) and ∫ exp(F·t)·Q·exp(Fᵀ·t) dt, by Van Loan's method.

    Its matrix holds exp(−F·dt), which overflows for a stiff plant. So a short step is doubled up to dt.
    """
    size = len(dynamics)
    doublings = max(math.ceil(math.log2(float(np.abs(dynamics).sum()) * dt + 1e-300)), 0)
    whole = expm(np.block([[-dynamics, intensity], [np.zeros((size, size)), dynamics.T]]) * dt / 2**doublings)
    step = whole[size:, size:].T
    gathered = step @ whole[:size, size:]
    for _ in range(doublings):
        step, gathered = step @ step, gathered + step @ gathered @ step.T
    return step, (gathered + gathered.T) / 2


def with_held_input(a: Array, b: Array) -> Array:
    """The dynamics of (x, u) for x' = A·x + B·u and u' = 0."""
    return np.vstack([np.column_stack([a, b]), np.zeros(len(a) + 1)])


def regulator_gain(a: Array, b: Array, weights: Array, dt: float) -> Array:
    """K of u = −K·x that minimises ∫ Σ weights·(x, u)² when u is held for dt at a time."""
    size = len(a)
    step, cost = transition(with_held_input(a, b).T, np.diag(weights), dt)
    phi, gamma = step.T[:size, :size], step.T[:size, size:]
    cross, effort = cost[:size, size:], cost[size:, size:]
    to_go = solve_discrete_are(phi, gamma, cost[:size, :size], effort, s=cross)
    return np.asarray(np.linalg.solve(effort + gamma.T @ to_go @ gamma, gamma.T @ to_go @ phi + cross.T)[0])
