"""Factor-then-solve objects for G + λR. They know no geometry and no statistics."""
