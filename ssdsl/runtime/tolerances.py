"""Every threshold of the runtime. Except for the two that guard against underflow, each is a ratio without units."""

from __future__ import annotations

from ssdsl.runtime.compiling import inlined

# A row without noise is exact if its variance is this small beside the largest that its states have had.
EXACT_VARIANCE = 1e-12
# A state or a reported series is known if its variance is this small beside the variances that cancelled in it.
KNOWN_VARIANCE = 1e-13
# A row says nothing about an unknown if its multiplier is this small beside the magnitudes that cancelled in it.
COLLINEAR = 1e-11
# The same for an exact row, where a false multiplier would be a false restriction. Also bounds a redundant row's gap.
COLLINEAR_EXACT = 1e-8
# A negligible multiplier still takes its unknown's estimate if that leaves out only this share of the row's variance.
FIRM = 1e-18
# An auxiliary residual is undefined if the unknowns absorb all but this share of its variance.
ABSORBED = 1e-9
# Identities' terms cancel in the score, and nothing is left of it if their variance is tiny. So the score is taken
# where each variance that they see, summed twice over the sample, is at least this share of what observations resolve.
NUDGE = 1e-7
# Starts are folded into P once no state's variance from them exceeds this multiple of what rows can resolve.
COLLAPSIBLE = 1e3
# The score of log det X'X loses digits as the square of the ratio of two rows' sizes. Beyond this it is not used.
LOPSIDED = 1e5
# A root counts as inside the unit circle if this many squarings make it vanish: about 1 - 1e-12 or less.
SQUARINGS = 46

# Decaying numbers are set to 0 below these, long before they turn denormal and slow.
TINY_MEAN = 1e-100
TINY_VARIANCE = 1e-200


@inlined
def cleaned(variance: float, cancelled: float) -> float:
    """A variance, or 0 if it is only the rounding error of what cancelled in it."""
    return 0.0 if variance <= KNOWN_VARIANCE * cancelled else variance
