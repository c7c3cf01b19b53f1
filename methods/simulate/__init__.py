"""`simulate`, its result, and the steps behind it that comparisons and studies share.

`plan` checks the options and the memory, and has `engines` make the simulator. `simulate` picks the
reducers and makes an ensemble of their states, and `precision` decides when there are enough runs.
"""
