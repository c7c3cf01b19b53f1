"""`simulate`, its result, and the steps behind it that comparisons and studies share.

`plan` checks the options and has `engines` make the simulator, `memory` fits the workers, `simulate` picks the
reducers and makes an ensemble of their states, and `precision` decides when there are enough runs.
"""
