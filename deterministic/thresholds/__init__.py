"""R0, the growth rate, the generation time and the final size, on the grids of `galerkin`.

`Thresholds` is the way in. It takes the next-generation operator (`generations`) in the *background*, which is the
infection-free population in the long run. `periodic` and `cosine` are for seasonal forcing.
"""
