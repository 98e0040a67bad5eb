"""Files: readers of scenes, stations, grids and ensembles, and the format of saved fits.

The readers share `files`, `conventions`, `tables` and `netcdf`, each of which uses only those
before it. None of them imports PyMC, PyTensor or Numba, which take seconds to start.
"""
