"""Random numbers inside kernels: xoshiro256++ (Blackman and Vigna), with a stream for each run and purpose.

A generator is four uint64 words, in an array or behind a pointer. Seeding one takes a few nanoseconds.

    key, generator = key_of(seed), new_generator()      # in Python
    seed_stream(generator, key, run, 0)                 # in a kernel
    wait = exponential(generator) / rate
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ...numerics.arrays import Array, Floats
from ...numerics.compiling import inline, instruction, routine

Generator = Any
"""Four uint64 words."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LAYERS = 256
_TAIL = 7.69711747013104972
"""Where the tail of a ziggurat of 256 layers starts (Marsaglia and Tsang)."""


def key_of(seed: int) -> Array:
    """Return four words that stand for a seed, which is any whole number from 0."""
    return np.random.SeedSequence(seed).generate_state(4, np.uint64)


def new_generator() -> Array:
    """Return room for a generator, which `seed_stream` must fill."""
    return np.zeros(4, np.uint64)


@inline
def _mixed(word: Any) -> Any:
    """Return SplitMix64's finaliser of a word: a one-to-one map in which every bit moves every other."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def seed_stream(generator: Generator, key: Array, run: int, stream: int) -> None:
    """Start the stream numbered `stream` of a run. Under one key, no two (run, stream) start alike."""
    left, right = key[0] + np.uint64(run) * _GOLDEN, key[1] + np.uint64(stream) * _GOLDEN
    for turn in range(6):  # the rounds of a Feistel network, of which the last four are kept
        left, right = right, left ^ _mixed(right + key[turn & 3] + np.uint64(turn) * _GOLDEN)
        generator[turn & 3] = _mixed(right)


@inline
def bits(generator: Generator) -> Any:
    """Return a uniform uint64."""
    a, b, c, d = generator[0], generator[1], generator[2], generator[3]
    total = a + d
    c ^= a
    d ^= b
    generator[0] = a ^ d
    generator[1] = b ^ c
    generator[2] = c ^ (b << np.uint64(17))
    generator[3] = (d << np.uint64(45)) | (d >> np.uint64(19))
    return ((total << np.uint64(23)) | (total >> np.uint64(41))) + a


@inline
def fraction(word: Any) -> float:
    """Return the top 53 bits of a uint64, as a number in [0, 1)."""
    return np.int64(word >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


@inline
def uniform(generator: Generator) -> float:
    """Draw a uniform number from [0, 1)."""
    return fraction(bits(generator))


@instruction
def _high_product(context: Any, left: Any, right: Any) -> Any:
    """Return the upper half of the 128-bit product of two words."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(value, wide) for value in values))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.int64(types.uint64, types.uint64), generate


@inline
def below(generator: Generator, n: int) -> int:
    """Draw one of 0, ..., n − 1, each with a chance within 2⁻⁶⁴ of 1/n."""
    return _high_product(bits(generator), np.uint64(n))


@inline
def below_and_uniform(generator: Generator, n: int) -> tuple[int, float]:
    """Draw `below(n)`, and from the same word an independent uniform with a grain of n × 2⁻⁶⁴."""
    word = bits(generator)
    return _high_product(word, np.uint64(n)), fraction(word * np.uint64(n))


def _ziggurat() -> tuple[Floats, Floats]:
    """Return the widths of layers of equal area under exp(−x), from the bottom, and the heights of their floors."""
    area = (_TAIL + 1) * math.exp(-_TAIL)
    widths = [_TAIL + 1, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    edges = np.array([*widths, 0.0])
    return edges, np.exp(-edges)


_WIDTHS, _FLOORS = _ziggurat()


@routine
def _at_edge(generator: Generator, layer: int, x: float) -> float:
    """Settle a point that lies beyond the layer above it. One draw in 45 comes here."""
    if layer == 0:
        return _TAIL - math.log(1.0 - uniform(generator))
    if _FLOORS[layer] + uniform(generator) * (_FLOORS[layer + 1] - _FLOORS[layer]) < math.exp(-x):
        return x
    return -math.log(1.0 - uniform(generator))


@inline
def exponential(generator: Generator) -> float:
    """Draw an exponential number with mean 1, by the ziggurat method."""
    word = bits(generator)
    layer = word & np.uint64(_LAYERS - 1)
    x = fraction(word) * _WIDTHS[layer]
    if x < _WIDTHS[layer + np.uint64(1)]:
        return x
    return _at_edge(generator, int(np.int64(layer)), x)
