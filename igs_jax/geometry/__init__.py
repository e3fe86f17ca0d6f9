"""B-splines, NURBS, surface calculus, joins, trims and projection."""
