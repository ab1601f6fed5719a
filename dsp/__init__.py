"""Signal processing on samples, before any array geometry is assumed. Nothing here is public.

Two terms are used throughout. A *look* is one statistically independent sample. The *correlation length* is the number
of samples that make one look, which is more than 1 for filtered noise.

These constants stand here so that the configuration and the publisher can read them without loading Numba.
"""

#: The default probability that the squelch opens on a window of noise alone.
DEFAULT_FALSE_ALARM = 1e-6
#: The longest time for which the channelizer gathers samples before it gives out a step.
MAX_STEP_S = 0.025
