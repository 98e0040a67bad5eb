"""EOF bases and Gaussian-process emulators."""
