"""One field over the geometry and t, from the same taps in many runs."""
