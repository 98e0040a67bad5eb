"""All that the workflow knows of a paper: four interfaces, each for one need."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from .likelihood import ObservationNormal, leave_one_out
from .messages import Finding
from .parallel import parallel_map
from .parameters import Parameters
from .types import Draw, Tensor

type Method = Literal["nuts", "laplace", "quadrature"]
type CaptionedFigures = Iterator[tuple[str, Figure]]


class HiddenError(NamedTuple):
    """An error of ``sd * standardised``, which the data cannot tell from a change of a variable."""

    sd: Tensor
    standardised: Tensor
    logarithmic: bool  # whether it adds to the variable's logarithm


class _Interface[Data](ABC):  # noqa: B024
    """The base of the interfaces.

    ``data`` is what a paper's ``data.py`` prepared. Models with other priors share it.
    """

    def __init__(self, data: Data, parameters: Parameters) -> None:
        self.data, self.parameters = data, parameters


class Search[Data](_Interface[Data]):
    """Hints for exploring the posterior. These defaults suit a model that has none."""

    default_method: ClassVar[Method] = "nuts"
    random_starts: ClassVar[int] = 8  # drawn from the prior
    smooth_gradient: ClassVar[bool] = True  # interpolation between grid cells gives it small jumps

    def starts(self) -> list[Draw]:
        """Return starting points for the mode search. Each gives some free variables, by name."""
        return []

    def covariance_starts(self) -> list[Draw]:
        """Return alternative starts for some covariance variables of a factorised likelihood."""
        return []

    def relabelled(self, draw: Draw) -> Draw:
        """Undo label switching: sort the exchangeable parts, or return ``draw`` if they are so."""
        return draw

    def mirrors(self, draw: Draw) -> list[Draw]:
        """Return the other draws that are equivalent to ``draw`` by symmetry."""
        return []

    def rivals(self, draw: Draw) -> list[Draw]:
        """Return starts for other modes that data often cannot tell from ``draw``."""
        return []

    def hidden_errors(self) -> dict[str, HiddenError]:
        """Return each variable's `HiddenError` by name, so that the sampler can move their sum."""
        return {}

    @property
    def coarser(self) -> Data | None:
        """A several times smaller version of costly data, on which to search first, or None."""
        return None


class Observations[Data](_Interface[Data]):
    """The observations and their distribution, for residuals and cross-validation."""

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Return a row per observation, in the observed variable's order.

        The columns are ``value``, ``source`` (what is left out whole: an image, a time, a kind
        of data), and then coordinates in which distance is Euclidean, for making blocks.
        """

    def ordinary_errors(self) -> np.ndarray | float:
        """Return how many sds off each observation may be in sound data, normal or not."""
        return 0.0

    def describe(self, row: int) -> str:
        """Describe one observation, so that the user can find it."""
        return f"observation {row} (of {str(self.table()['source'].iloc[row])!r})"

    @abstractmethod
    def normal(self, draw: Draw) -> ObservationNormal:
        """Return the observations' distribution at one draw. Several threads may call this."""

    def student_noise_variance(self, draw: Draw) -> np.ndarray:
        """Return the part of each observation's variance that Student's errors multiply."""
        raise NotImplementedError

    def inflated(self, inflation: np.ndarray) -> Data:
        """Return the data with Student's errors replaced by normal ones of inflated variance."""
        raise NotImplementedError

    @property
    def discounts_outliers(self) -> bool:
        """True if ``tc.fit`` looks for gross outliers. A draw may then have ``outlier_sd``."""
        return False

    def without_misfit(self, draw: Draw) -> Draw:
        """Return the draw without any term that could hide an outlier, or itself if it has none."""
        return draw

    def widened(self, outlier_sd: np.ndarray) -> Data:
        """Return the data with ``outlier_sd`` added to each observation's white noise."""
        raise NotImplementedError

    @property
    def affordable_draws(self) -> int:
        """The number of draws at which a check may call `normal`."""
        return 200

    def typical_draws(self, fit: xr.DataTree) -> list[Draw]:
        """Return a few draws, for the checks that run after every fit and so must be quick."""
        return self.parameters.typical_draws(fit, max(self.affordable_draws // 5, 3))

    def pointwise_log_likelihood(self, draws: list[Draw]) -> np.ndarray:
        """Return log p(yᵢ | the other observations, draw), shape (draws, N)."""
        return np.array(parallel_map(lambda draw: leave_one_out(self.normal(draw)), draws))


class Storage[Data](_Interface[Data]):
    """The data in a saved fit. The priors and the draws are saved for every paper alike."""

    @abstractmethod
    def to_tree(self) -> xr.DataTree:
        """Return the data and settings, in arrays and attributes that NetCDF holds."""

    @staticmethod
    @abstractmethod
    def from_tree(tree: xr.DataTree, forward: Callable | None) -> Data:
        """Undo `to_tree`. ``forward`` is the user's own function, if they passed one."""


class Reporting[Data](_Interface[Data]):
    """What the report and the warnings say of this paper's model in particular."""

    title: ClassVar[str]
    outlier_remedy: ClassVar[str] = "Correct or drop any that are wrong."

    @abstractmethod
    def settings(self) -> Mapping[str, object]:
        """Return the model's options and sizes, by name."""

    @abstractmethod
    def figures(self, fit: xr.DataTree) -> CaptionedFigures:
        """Yield the maps of a fit, each with its caption."""

    def groups(self, fit: xr.DataTree) -> dict[str, xr.Dataset]:
        """Return any model-specific summaries, which ``tc.fit`` adds to its result."""
        return {}

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        """Return model-specific findings. This runs after every fit, so it must be quick."""
        return []
