"""InSAR scenes, in each processor's format.

`formats` is the table of their conventions. `rasters` opens any file of maps, with the help of
`hdf5`, `netcdf` and `binary`, and `points` any list of points. Each gives a `Scene`, with whatever
the file states. `reader` applies units and sign, the masks of `layers`, and geometry from `looks`.
"""
