"""The paper's two algorithms and the options, line by line: the kernels' reference."""

import numpy as np


def algorithm_1(A, b, rows, relaxation=1.0, x0=None):
    x = np.zeros(A.shape[1]) if x0 is None else x0
    for i in rows:
        a = A[i]
        if a.any():
            x = x + relaxation * (b[i] - a @ x) / np.linalg.norm(a) ** 2 * a.conj()
    return x


def algorithm_2(A, b, support_size, rows, relaxation=1.0, x0=None, priority=np.abs):
    n = A.shape[1]
    x = np.zeros(n) if x0 is None else x0
    for j, i in enumerate(rows, start=1):
        S = largest(priority(x), max(support_size, n - j + 1))
        w = np.full(n, 1 / np.sqrt(j))
        w[S] = 1
        u = w * A[i]
        if u.any():
            x = x + relaxation * (b[i] - u @ x) / np.linalg.norm(u) ** 2 * u.conj()
    return x


def row_action(
    A,
    b,
    candidates,
    support_size,
    x0,
    *,
    block_size=1,
    relaxation=1.0,
    bounds=None,
    quantile=None,
    outliers="skip",
    prox=None,
    real=False,
):
    """Take a step for each row of ``candidates``. A has no zero row."""
    (m, n), x = A.shape, x0
    sweep, limit = block_size * int(np.ceil(m / block_size)), np.inf
    for first in range(0, len(candidates), block_size):
        j, w = first + 1, np.full(n, 1 / np.sqrt(first + 1))
        w[largest(abs(x), max(support_size, n - j + 1))] = 1
        if quantile and first % sweep == 0:
            feasible = np.clip(x, *bounds) if bounds else x
            limit = np.quantile(distances(A, b, feasible), quantile, method="lower")
        trusted = distances(A, b, x) <= limit * (1 + 1e-12)
        block, weighted_distances = [], distances(w * A, b, x)
        for drawn in candidates[first : first + block_size]:
            fresh = [i for i in drawn if len(drawn) == 1 or i not in block]
            if usable := [i for i in fresh if trusted[i]]:
                block.append(max(usable, key=weighted_distances.__getitem__))
            elif fresh and outliers == "clip":
                block.append(fresh[0])
        U = w * A[block]
        r = b[block] - U @ x
        for k in np.flatnonzero(~trusted[block]):
            r[k] *= min(limit / weighted_distances[block[k]], 1)
        if real:
            U, r = np.r_[U.real, U.imag], np.r_[r.real, r.imag]
        x = x + relaxation * np.linalg.pinv(U, 1e-12) @ r
        x = np.clip(x, *bounds) if bounds else x
        if prox and (first + block_size) % sweep == 0:
            x = np.clip(prox(x), *bounds) if bounds else prox(x)
    return x


def damped(A, b, rows, damp, bounds=(None, None), x0=0.0, relaxation=1.0):
    """Herman, Lent and Hurwitz's steps on [A, damp·I], with x clipped from v."""
    v, z = x0 + np.zeros(A.shape[1], A.dtype), np.zeros(len(A), A.dtype)
    for i in rows:
        residual = b[i] - A[i] @ clipped(v, bounds) - damp**2 * z[i]
        delta = relaxation * residual / (np.linalg.norm(A[i]) ** 2 + damp**2)
        z[i] += delta
        v = v + delta * A[i].conj()
    return clipped(v, bounds)


def block_list(
    blocks, b, order, *, support_size=None, damp=0.0, bounds=(None, None), real=False
):
    """Project onto the combination of each block's rows that its residual gives."""
    n, j = blocks[0].shape[1], 1
    parts = np.split(b, np.cumsum([len(block) for block in blocks])[:-1])
    v, z = np.zeros(n), [0 * part for part in parts]
    for i in order:
        x, w = clipped(v, bounds), np.full(n, 1 / np.sqrt(j))
        w[largest(abs(x), max(support_size or n, n - j + 1))] = 1
        r = parts[i] - (w * blocks[i]) @ x - damp**2 * z[i]
        g = (w * blocks[i]).conj().T @ r
        g = g.real if real else g
        squares = np.vdot(r, r).real
        t = squares and squares / (np.vdot(g, g).real + damp**2 * squares)
        v, z[i], j = (v if damp else x) + t * g, z[i] + t * r, j + len(r)
    return clipped(v, bounds)


def clipped(x, bounds):
    return x if all(bound is None for bound in bounds) else np.clip(x, *bounds)


def distances(A, b, x):
    return abs(b - A @ x) / np.linalg.norm(A, axis=1)


def largest(values, count):
    """The paper leaves ties open. Here the first of equal entries is larger."""
    return np.argsort(-values, kind="stable")[:count]
