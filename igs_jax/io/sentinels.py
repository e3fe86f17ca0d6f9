"""Numbers that loggers write in place of a missing reading."""

import re

import numpy as np
from jaxtyping import Bool, Float

# Such as -999, 9999.9, -999.25 or 1e10, or the limits of a 16-bit or 32-bit integer.
COMMON_SENTINELS = re.compile(r"-?(99+(\.9+|\.25)?|8888+|1e\+\d+|3276[78]|65535|214748364[78])")
LEAST_SENTINEL = 99
# Any digits will do, as in 9.969e36, if it is this large, and this many times a typical reading.
HUGE = 1e19
HUGE_RATIO = 1e10
LEAST_SEPARATION = 2.0  # A sentinel lies this many times the other readings' range away from them.


def sentinels(column: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    finite = column[np.isfinite(column)]
    if np.abs(finite).max(initial=0) < LEAST_SENTINEL or len(levels := np.unique(finite)) < 4:
        return np.zeros(len(column), bool)
    ends = [*levels[:3], *levels[-3:]]
    huge = max(HUGE, HUGE_RATIO * min(float(np.median(np.abs(levels))), 1e290))
    suspects = [v for v in ends if COMMON_SENTINELS.fullmatch(f"{v:.10g}") or abs(v) > huge]
    rest = np.setdiff1d(levels, suspects) if suspects else levels
    if len(rest) < 2:
        return np.zeros(len(column), bool)
    margin = LEAST_SEPARATION * (rest[-1] - rest[0])
    return np.isin(column, [v for v in suspects if not rest[0] - margin < v < rest[-1] + margin])
