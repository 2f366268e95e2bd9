"""The `tight` set, a proof of its gain and the `joint` LMI, written without jaxal."""

import cvxpy as cp
import numpy as np

from benchmarks.plain_study import ase_set


def tight_set(H, X_next, weights, radius):
    centre, E, G = ase_set(H, X_next, weights, radius)
    return centre, E, (np.trace(G) - (len(G) - 1) * radius**2) * np.eye(len(G))


def proved_gain(centre, E, G):
    """A K that passes the strict Lyapunov inequality on the whole set, or None.

    The plain Riccati recursion on a slightly harder problem only proposes K and P.
    """
    n, inverse = len(G), np.linalg.inv(E)
    P = np.zeros((n, n))
    for _ in range(100_000):
        if np.linalg.eigvals(P @ G).real.max() >= 1:
            return None
        worst = centre.T @ np.linalg.solve(np.eye(n) - P @ G, P) @ centre
        M = inverse + (worst + worst.T) / 2
        K = -np.linalg.solve(M[n:, n:], M[n:, :n])
        closed = np.vstack([np.eye(n), K])
        after = closed.T @ M @ closed
        if np.linalg.eigvalsh(P - after)[0] > 0:
            return K
        P = (1 + 1e-6) * after
    return None


def joint_margin(H, X_next, radius):
    """Positive exactly when some weights give a `tight` set with a gain. The gain is kept in."""
    (count, size), n = H.shape, X_next.shape[1]
    centre, E, _ = ase_set(H, X_next, np.ones(count), radius)
    whiten = np.linalg.inv(np.linalg.cholesky(E))
    v = np.hstack([(X_next - H @ centre.T) / radius, -H @ whiten.T])
    weights, t = cp.Variable(count, nonneg=True), cp.Variable()
    S, Y = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), symmetric=True)
    Z, first = cp.vstack([Y, cp.Variable((size - n, n))]), np.eye(n, n + size)
    Q = v.T @ cp.diag(weights) @ v - first.T @ S @ first
    room = Y - (cp.sum(weights) - cp.trace(S) + t) * np.eye(n)
    side = np.vstack([centre, radius * whiten]) @ Z
    block = cp.bmat([[Q + first.T @ room @ first, side], [side.T, Y - t * np.eye(n)]])
    return cp.Problem(cp.Maximize(t), [block >> 0, Q >> 0, cp.trace(Y) == 1]).solve("CLARABEL")
