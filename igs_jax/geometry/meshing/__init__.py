"""Turn a mesh of triangles into a few trimmed spline patches. `patchwork` has the steps."""
