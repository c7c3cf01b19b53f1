"""Whether a contact matrix is the right way round.

Every contact has two sides, so N_i C_ij = N_j C_ji if rows are the participants. R0 is the same either way
round, which leaves this as the only sign of a transposed matrix.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..numerics.arrays import Floats
from .flows import Contacts, InfectionFlow
from .system import FlowSystem


def contact_words(system: FlowSystem, flow: InfectionFlow) -> Iterator[str]:
    assert flow.contacts is not None
    matrix = flow.contacts.matrix
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    yield f"Spectral radius {radius:.6g}, mean row total {matrix.sum(axis=1).mean():.6g}."
    people = _class_sizes(system, flow.contacts) if flow.frequency else np.ones(len(matrix))
    if not (people @ matrix).any() or not (matrix @ people).any():
        return
    given, turned = imbalance(matrix, people), imbalance(matrix.T, people)
    yield f"Distance from reciprocal: {given:.1%} as given, {turned:.1%} if transposed."
    if given > 1.5 * turned + 0.02:
        yield "It looks transposed. If its columns are the participants, turn it round (in a file, transpose = true)."


def imbalance(matrix: Floats, people: Floats) -> float:
    """The share of all contacts that the other side does not report."""
    contacts = people[:, None] * matrix
    return float(np.abs(contacts - contacts.T).sum() / (2 * contacts.sum()))


def _class_sizes(system: FlowSystem, contacts: Contacts) -> Floats:
    if contacts.bands is None:
        return system.initial_counts.sum(axis=1)
    sizes = np.zeros(len(contacts.bands))
    for cohort in system.initial:
        older = cohort.ages.survival(np.nextafter(contacts.bands[1:], 0.0))
        sizes -= cohort.count * np.diff(np.concatenate([[1.0], older, [0.0]]))
    return sizes
