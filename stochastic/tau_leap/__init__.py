"""The tau leap. `step` is one leap, `loop` makes runs of them, and `forces` has the force of infection.

A family is an age family of states. A block counts those of a family who entered within one span of time, a point
those of one exact age, and the pool those whose age has ceased to matter. A leaf is a block that was never merged.
"""
