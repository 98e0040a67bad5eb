"""Bayesian calibration of Earth models.

The public names are those in ``__init__.pyi``. Each is imported on first use, so that the
command line and the readers start without PyMC. Everything else is private.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
