"""Characteristic equations in closed form, and their roots by the argument principle."""

import numpy as np


def pease(g, v, d):
    """For susceptibility that steps from 0 to 1 at age d. No root with a real part over x is larger than bound(x)."""
    force = g * (1 - v / g) / (1 + v * d)

    def bound(x):
        return force + np.sqrt(force * v * (1 + np.exp(-x * d)))

    return lambda z: z + force * (1 - v * np.expm1(-z * d) / z), bound


def roots_right_of(function, x, bound, delay):
    """How many roots have a real part over x, given that all of those lie within `bound` of 0."""
    reach = 1.1 * bound + abs(x)
    corners = np.array([x - 1j * reach, reach - 1j * reach, reach + 1j * reach, x + 1j * reach, x - 1j * reach])
    places = np.linspace(0, 4, 4 * int(8 * reach * delay + 50) + 1)
    for _ in range(60):
        values = function(np.interp(places, range(5), corners))
        turns = np.angle(values[1:] / values[:-1])
        if np.abs(turns).max() < 0.5:
            return round(turns.sum() / (2 * np.pi))
        places = np.union1d(places, ((places[1:] + places[:-1]) / 2)[np.abs(turns) >= 0.5])
    raise AssertionError("A root lies on the contour.")


def is_rightmost(root, function, bound, delay):
    """Whether a root is one, to six digits, and none lies further right."""
    slope = (function(root * (1 + 1e-6)) - function(root * (1 - 1e-6))) / (2e-6 * root)
    beyond = root.real + 1e-5 * abs(root)
    return abs(function(root) / slope) < 1e-6 * abs(root) and not roots_right_of(function, beyond, bound(beyond), delay)
