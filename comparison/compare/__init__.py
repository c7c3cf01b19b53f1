"""`compare` and its result.

`sorting` splits the runs by size (`outbreaks`) and by what became of the infection, and `alignment` moves them in time.
A `gap` is a mean of runs less a curve. `verdict` and `breakdown` write the summary's sentences.
"""
