"""Geographic tools: the sphere, projections, the names of axes, grids and regions."""
