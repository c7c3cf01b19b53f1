"""The mean field (`solve`) and the `thresholds` of models of pairs.

There are two schemes on one `grid`: `demography`, by age and without infection, and `epidemic`, whose steps are in
`march`. The long run is in `equilibrium`, or by age in `stable`, and R0 is in `invasion`.
"""
