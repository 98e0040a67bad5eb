"""InSAR scenes, in each processor's format."""
