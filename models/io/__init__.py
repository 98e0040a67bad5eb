"""Files: readers of scenes, stations, grids and ensembles, and the format of saved fits."""
