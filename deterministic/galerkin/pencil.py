"""Sparse linear systems  mass × dx/dt = matrix × x,  in which a mass of 0 marks an instantaneous relation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from ...numerics.arrays import Array, Floats, Ints
from ..undefined import Undefined


@dataclass(frozen=True)
class Pencil:
    """Entries at the same place add up. Entry (i, j) leads from j to i."""

    rows: Ints
    columns: Ints
    values: Floats
    mass: Floats

    @property
    def size(self) -> int:
        return len(self.mass)

    @cached_property
    def matrix(self) -> sparse.csc_array:
        matrix = sparse.csc_array((self.values, (self.rows, self.columns)), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def part(self, kept: Array) -> Pencil:
        """Return the rows and columns that a mask keeps."""
        place, inside = np.cumsum(kept) - 1, kept[self.rows] & kept[self.columns]
        return Pencil(place[self.rows[inside]], place[self.columns[inside]], self.values[inside], self.mass[kept])

    def resolvent(self, z: complex) -> Any:
        """Return the factors of z × mass − matrix."""
        pattern, diagonal = self._shifted
        values = pattern.data.astype(np.result_type(z, float, pattern.dtype))
        values[diagonal] += z * self.mass
        return factorised(sparse.csc_array((values, pattern.indices, pattern.indptr), shape=pattern.shape))

    def loops(self) -> Ints:
        """Return a label for each unknown's *loop*: the strongly connected set of those that lead to one another."""
        return csgraph.connected_components(self.matrix, connection="strong")[1]

    def reached(self, starts: Array, *, backwards: bool = False) -> Array:
        """Return what the marked unknowns lead to, or what leads to them, with themselves."""
        if not starts.any():
            return starts
        ways = abs(self.matrix if backwards else self.matrix.T)
        return np.isfinite(csgraph.dijkstra(ways, indices=np.flatnonzero(starts), unweighted=True, min_only=True))

    def traps(self) -> Ints:
        """Return a label for each set of unknowns that nobody leaves, and −1 elsewhere, if `matrix` moves people."""
        labels, entries = self.loops(), self.matrix.tocoo()
        inside = labels[entries.row] == labels[entries.col]
        kept = np.bincount(entries.col[inside], entries.data[inside], self.size)
        leaks = np.abs(kept) > 1e-12 * np.bincount(entries.col, np.abs(entries.data), self.size)
        leaks[entries.col[~inside]] = True
        return np.where(np.isin(labels, labels[leaks]), -1, labels)

    @cached_property
    def _shifted(self) -> tuple[sparse.csc_array, Ints]:
        """−matrix with room on its diagonal, and where that is."""
        used, own = self.values != 0, np.arange(self.size)
        places = np.append(self.rows[used], own), np.append(self.columns[used], own)
        pattern = sparse.csc_array((np.append(-self.values[used], np.zeros(self.size)), places), (self.size,) * 2)
        return pattern, np.flatnonzero(pattern.indices == np.repeat(own, np.diff(pattern.indptr)))


def solved_by_group(factors: Any, sources: sparse.csr_array, groups: Ints) -> sparse.csr_array:
    """Solve for each column of sources. Nobody changes group, so columns in different groups share a solve."""
    rows = np.repeat(np.arange(len(groups)), np.diff(sources.indptr))
    touched = np.zeros((groups.max(initial=0) + 1, sources.shape[1]), bool)
    touched[groups[rows], sources.indices] = True
    place = np.cumsum(touched, axis=1) - 1
    packed = np.zeros((len(groups), place.max(initial=0) + 1), sources.dtype)
    packed[rows, place[groups[rows], sources.indices]] = sources.data
    columns = np.argsort(~touched, axis=1, kind="stable")[groups, : packed.shape[1]]
    starts = np.arange(len(groups) + 1) * packed.shape[1]
    return sparse.csr_array((factors.solve(packed).ravel(), columns.ravel(), starts), sources.shape)


def factorised(matrix: sparse.csc_array) -> Any:
    """Return LU factors with the pivots on the diagonal, so that neither fill nor accuracy depends on the units.

    Unknowns come in the order of age, and those that gather from all ages come last.
    """
    try:
        return linalg.splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
    except RuntimeError:
        raise Undefined("Its equations are singular, as when a loop of durations takes no time.") from None


def ritz_values(
    operator: Callable[[Array], Array], start: Array, steps: int, every: int
) -> Iterator[tuple[Array, Floats, Array]]:
    """Run Arnoldi's method, for the outermost eigenvalues of an operator that is only known by its action.

    Every so many steps, yield the Ritz values from the largest, their relative residuals, and the first's vector.
    """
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
