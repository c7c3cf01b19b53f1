"""Arnoldi's method, for the outermost eigenvalues of an operator that is only known by its action."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ...numerics.arrays import Array, Floats


def ritz_values(
    operator: Callable[[Array], Array], start: Array, steps: int, every: int
) -> Iterator[tuple[Array, Floats, Array]]:
    """Every so many steps: the Ritz values from the largest, their relative residuals, and the first's vector."""
    steps = min(steps, len(start))
    basis, hessenberg = np.zeros((steps + 1, len(start)), start.dtype), np.zeros((steps + 1, steps), start.dtype)
    basis[0] = start / np.linalg.norm(start)
    for k in range(1, steps + 1):
        image = operator(basis[k - 1])
        size = np.linalg.norm(image)
        if not np.isfinite(size):
            return
        for _ in range(2):
            overlap = (basis[:k] @ image.conj()).conj()
            image = image - overlap @ basis[:k]
            hessenberg[:k, k - 1] += overlap
        hessenberg[k, k - 1] = left = np.linalg.norm(image)
        exhausted = left <= 1e-14 * size
        if exhausted or k % every == 0 or k == steps:
            values, vectors = np.linalg.eig(hessenberg[:k, :k])
            order = np.argsort(-np.abs(values))
            yield values[order], np.abs(left * vectors[-1] / values)[order], vectors[:, order[0]] @ basis[:k]
        if exhausted:
            return
        basis[k] = image / left
