"""Places on the Earth: the sphere, projections, the names of axes, grids and regions."""
