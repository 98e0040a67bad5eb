"""Names for the types that many modules pass around."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

if TYPE_CHECKING:  # the readers start without PyTensor
    from pytensor.tensor import TensorVariable

type FilePath = str | os.PathLike[str]

# The value of every parameter, the fixed ones too, and of all else in the posterior.
type Draw = dict[str, np.ndarray]

# For a formula that is written once, and runs both in PyTensor and in NumPy.
type Tensor = TensorVariable | np.ndarray

# A table as users hold one.
type Columns = pd.DataFrame | xr.Dataset | Mapping[str, ArrayLike]
