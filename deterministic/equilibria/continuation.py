"""All the zeros of G(v) that lie on a curve  G(v) = τ × direction,  by following it across a region.

Steps go along the tangent and return by Gauss-Newton's least change, so folds are no obstacle.
A step is shortened where τ crosses 0, or where its slopes say that it may have touched 0 unseen.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats

Equations = Callable[[Floats], tuple[Floats, Floats]]
"""v ↦ G and its Jacobian. They may hold NaN."""

_FLAT = 1e-8
_ALONG = np.linspace(0, 1, 33)


class Point(NamedTuple):
    place: Floats
    """v, then τ."""
    jacobian: Floats


def newton(equations: Equations, v: Floats, tolerance: float, iterations: int) -> Point | None:
    """Return a zero by Gauss-Newton, or None. The last step is unchecked, so the error is about tolerance²."""
    for _ in range(iterations):
        residual, jacobian = equations(v)
        if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
            return None
        step = np.linalg.lstsq(jacobian, -residual, rcond=1e-10)[0]
        size = np.abs(step).max(initial=0.0)
        if size < tolerance:
            return Point(v + step, jacobian) if np.abs(residual + jacobian @ step).max(initial=0.0) < 1e-7 else None
        v = v + step * min(1.0, 3 / size)
    return None


class Continuation:
    def __init__(self, equations: Equations, direction: Floats, inside: Callable[[Floats], bool], longest: float):
        self._equations, self._direction, self._inside, self._longest = equations, direction, inside, longest
        self._traced: list[tuple[Floats, Floats]] = []

    def zeros(self, guess: Floats) -> Iterator[Floats]:
        """Yield the zeros on the curve nearest the guess, unless that has been followed already."""
        residual, _ = self._equations(guess)
        offset = residual @ self._direction / (self._direction @ self._direction)
        start = newton(self._curve, np.append(guess, offset), 1e-4, 15) if np.isfinite(offset) else None
        if start is None or not self._inside(start.place[:-1]) or self._known(start.place):
            return
        if abs(start.place[-1]) < _FLAT and abs(_tangent(start, np.ones(len(start.place)))[-1]) > 1e-3:
            yield start.place[:-1]
        tangent = np.linalg.svd(start.jacobian)[2][-1]
        for sign in (1, -1):
            yield from self._follow(start, _tangent(start, sign * tangent))

    def _curve(self, place: Floats) -> tuple[Floats, Floats]:
        residual, jacobian = self._equations(place[:-1])
        return residual - place[-1] * self._direction, np.column_stack([jacobian, -self._direction])

    def _known(self, place: Floats) -> bool:
        for start, end in self._traced:
            share = np.clip((place - start) @ (end - start) / ((end - start) @ (end - start)), 0.0, 1.0)
            if np.abs(start + share * (end - start) - place).max() < 0.05 * np.abs(end - start).max():
                return True
        return False

    def _follow(self, point: Point, tangent: Floats) -> Iterator[Floats]:
        step, origin = 0.3, point.place
        for taken in range(600):
            if step < 1e-5 or not self._inside(point.place[:-1]):
                return
            guess = point.place + step * tangent
            new = newton(self._curve, guess, 1e-4, 5)
            turned = tangent if new is None else _tangent(new, tangent)
            bend = np.inf if new is None else np.abs(new.place - guess).max() / step
            if new is None or (step > 1e-3 and (bend > 0.2 or not np.abs(turned - tangent).max() < 0.5)):
                step /= 2
                continue
            before, after = point.place[-1], new.place[-1]
            crosses = before * after < 0 and max(abs(before), abs(after)) > _FLAT
            grazes = step > 1e-3 and _grazes(before, after, step * tangent[-1], step * turned[-1])
            if grazes or (crosses and step > 0.4):
                step /= 2
                continue
            if crosses:
                between = point.place + before / (before - after) * (new.place - point.place)
                zero = newton(self._equations, between[:-1], 1e-6, 30)
                if zero is not None:
                    yield zero.place
                elif step > 1e-3:
                    step /= 2
                    continue
            self._traced.append((point.place, new.place))
            if taken > 10 and np.abs(new.place - origin).max() < 0.1 * step:
                return
            point, tangent, step = new, turned, min(step * (2 if bend < 0.07 else 1), self._longest)


def _tangent(point: Point, near: Floats) -> Floats:
    tangent = near - np.linalg.lstsq(point.jacobian, point.jacobian @ near, rcond=1e-10)[0]
    return tangent / np.abs(tangent).max()


def _grazes(before: float, after: float, first_slope: float, last_slope: float) -> bool:
    """Say whether the cubic through the ends turns back near 0."""
    u, rise = _ALONG, after - before
    cubic = before + u * rise + u * (1 - u) * ((1 - u) * (first_slope - rise) - u * (last_slope - rise))
    turns = cubic[1:-1][np.diff(cubic)[1:] * np.diff(cubic)[:-1] < 0]
    return bool(np.ptp(cubic) > _FLAT and (np.abs(turns) < np.ptp(cubic)).any())
