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
    """``data`` is what a paper's ``data.py`` prepared. Models with other priors share it."""

    def __init__(self, data: Data, parameters: Parameters) -> None:
        self.data, self.parameters = data, parameters


class Search[Data](_Interface[Data]):
    """Hints for exploring the posterior. These defaults suit a model that has none."""

    default_method: ClassVar[Method] = "nuts"
    random_starts: ClassVar[int] = 8  # drawn from the prior
    smooth_gradient: ClassVar[bool] = True  # interpolation between grid cells gives it small jumps

    def starts(self) -> list[Draw]:
        """Good places to search for modes from. Each gives some free variables, by name."""
        return []

    def covariance_starts(self) -> list[Draw]:
        """For a factorised likelihood: rival accounts of the errors, each by some variables."""
        return []

    def relabelled(self, draw: Draw) -> Draw:
        """The draw with its interchangeable parts in a set order, or itself if they are."""
        return draw

    def mirrors(self, draw: Draw) -> list[Draw]:
        """Other draws that are the same answer."""
        return []

    def rivals(self, draw: Draw) -> list[Draw]:
        """Starts for other answers that data often cannot tell from this one."""
        return []

    def hidden_errors(self) -> dict[str, HiddenError]:
        """Return them by the variables' names, so that the sampler can move each sum."""
        return {}

    @property
    def coarser(self) -> Data | None:
        """If the data are costly, several times fewer of them, on which to search first."""
        return None


class Observations[Data](_Interface[Data]):
    """The observations and their distribution, for residuals and cross-validation."""

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """A row per observation, in the observed variable's order.

        The columns are ``value``, ``source`` (what is left out whole: an image, a time, a kind
        of data), and then coordinates in which distance is Euclidean, for making blocks.
        """

    def ordinary_errors(self) -> np.ndarray | float:
        """How many standard deviations off each may be in sound data, normal or not."""
        return 0.0

    def describe(self, row: int) -> str:
        """One observation, so that its user can find it."""
        return f"observation {row} (of {str(self.table()['source'].iloc[row])!r})"

    @abstractmethod
    def normal(self, draw: Draw) -> ObservationNormal:
        """Their distribution at one draw. It may be called from several threads."""

    def heavy_noise(self, draw: Draw) -> np.ndarray:
        """For Student's errors: the part of each one's variance that is inflated, before it is."""
        raise NotImplementedError

    def inflated(self, inflation: np.ndarray) -> Data:
        """For Student's errors: the data with normal ones, so inflated."""
        raise NotImplementedError

    @property
    def discounts_outliers(self) -> bool:
        """Whether ``tc.fit`` looks for gross ones. A draw may then have ``outlier_sd``."""
        return False

    def without_misfit(self, draw: Draw) -> Draw:
        """Return the draw without any term that could hide an outlier, or itself if it has none."""
        return draw

    def widened(self, outlier_sd: np.ndarray) -> Data:
        """Return the data with that added to each one's white noise."""
        raise NotImplementedError

    @property
    def affordable_draws(self) -> int:
        """For how many draws a check may call `normal`."""
        return 200

    def typical_draws(self, fit: xr.DataTree) -> list[Draw]:
        """The draws for a check that every fit makes, and which must therefore be quick."""
        return self.parameters.typical_draws(fit, max(self.affordable_draws // 5, 3))

    def pointwise_log_likelihood(self, draws: list[Draw]) -> np.ndarray:
        """log p(yᵢ | the other observations, draw), shape (draws, N)."""
        return np.array(parallel_map(lambda draw: leave_one_out(self.normal(draw)), draws))


class Storage[Data](_Interface[Data]):
    """The data in a saved fit. The priors and the draws are saved for every paper alike."""

    @abstractmethod
    def to_tree(self) -> xr.DataTree:
        """The data and settings, in arrays and attributes that NetCDF holds."""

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
        """The options and sizes, by name."""

    @abstractmethod
    def figures(self, fit: xr.DataTree) -> CaptionedFigures:
        """The maps of a fit."""

    def groups(self, fit: xr.DataTree) -> dict[str, xr.Dataset]:
        """Any summaries of its own, which ``tc.fit`` adds to its result."""
        return {}

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        """Doubts about a fit. Quick, since every fit asks."""
        return []
