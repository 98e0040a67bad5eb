"""InSAR scenes, in each processor's format.

A format is a function that returns a `Scene`, with whatever the file states. For a raster, call it
from `rasters.read_raster`, and it serves for masks and geometry too; for a list of points, from
`read_insar`. Its first bytes go in `files.kind_of`. `reader` applies units, sign and masks.
"""
