"""B-splines, NURBS, surface calculus, joins, trims and projection."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, ["shapes"])  # for `igs_jax.shapes`
