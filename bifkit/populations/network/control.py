"""The layout of what the network's kernels share."""

from typing import Any

import numpy as np

# The one record that holds the parameters and every scalar of the state.
CONTROL = np.dtype(
    [
        *((name, float) for name in ("g", "I", "sigma", "v_reset", "v_peak", "w_jump", "tau_s", "e_r")),
        ("s_jump", float),
        ("wall", float),  # −∞ on the open domain
        ("step", float),  # the longest
        ("resting_step", float),  # the number of divisions is that which this step would need
        ("s", float),
        ("activity", float),  # the firing rate, smoothed as s is
        ("last_step", float),
        ("late_input", float),  # ∫ s dt that spikes added within their own step, in the last step
        ("earlier_input", float),  # and in the one before
        ("fresh_input", float),  # what this step's spikes add to s at its end, in jumps
        ("steps", np.int64),
        ("spikes", np.int64),
        ("kept", np.int64),  # rows of the spike buffer that are filled
        ("used", np.int64),  # of the block of random numbers for all neurons
        ("spare", np.int64),  # of the block for single neurons
        ("held", np.int64),  # whether s is clamped
        ("runaway", np.int64),
    ],
    align=True,
)
Control = Any  # numba's view of one such record

# Rows of the work array.
NORMAL, EXPONENTIAL, SPARE_NORMAL, SPARE_EXPONENTIAL, DRIFT, TRIAL, VALUE, MOVE = range(8)
WORK_ROWS = 8
CROSSED, STEEP = 1, 2
