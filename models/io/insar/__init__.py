"""InSAR scenes, in each processor's format.

`formats` is the table of their conventions. `rasters` opens any file of maps, with the help of
`hdf5` and `binary`, and `points` any list of points. Each gives a `Scene`, with whatever the file
states. `reader` applies units, sign, and the masks and geometry that `layers` lays on it.
"""
