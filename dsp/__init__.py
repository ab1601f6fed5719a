"""Samples, before any geometry. Nothing here is public.

These constants stand here so that the configuration and the publisher can read them without loading Numba.
"""

#: The squelch's default.
DEFAULT_FALSE_ALARM = 1e-6
#: The most that the channelizer gathers for one step.
LONGEST_STEP_S = 0.025
