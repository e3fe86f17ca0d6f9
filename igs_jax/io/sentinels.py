"""Numbers that loggers write in place of a missing reading."""

import re

import numpy as np
from jaxtyping import Bool, Float

# Such as -999, 9999.9 or -999.25, or the limits of a 16-bit or 32-bit integer.
COMMON_SENTINELS = re.compile(r"-?(99+(\.9+|\.25)?|8888+|3276[78]|65535|214748364[78])")
LEAST_SENTINEL = 99
HUGE_RATIO = 1e10  # times the largest other reading: whatever its digits, as in 1e30
LEAST_SEPARATION = 2.0  # A sentinel lies this many times the other readings' range away from them.


def sentinels(column: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    finite = column[np.isfinite(column)]
    if np.abs(finite).max(initial=0) < LEAST_SENTINEL or len(levels := np.unique(finite)) < 4:
        return np.zeros(len(column), bool)
    ends = [*levels[:3], *levels[-3:]]
    typical = np.median(np.abs(levels))
    suspects = [
        v for v in ends if COMMON_SENTINELS.fullmatch(f"{v:.10g}") or abs(v) > HUGE_RATIO * typical
    ]
    rest = np.setdiff1d(levels, suspects) if suspects else levels
    if len(rest) < 2:
        return np.zeros(len(column), bool)
    margin = LEAST_SEPARATION * (rest[-1] - rest[0])
    return np.isin(column, [v for v in suspects if not rest[0] - margin < v < rest[-1] + margin])
