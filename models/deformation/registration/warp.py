"""A fitted warp, and its saved form."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...emulation.ensembles import from_node, to_node
from ...geo.grids import Frame, Grid, lattice
from ...prepare.coordinates import in_terms_of
from ...prepare.units import converted, units_of
from . import inputs
from .cross_validation import Support
from .spline import ThinPlate, bending_energy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type Points = ArrayLike | xr.Dataset

_HEADINGS = {
    "none": "The data support no warp, so nothing is moved",
    "coarse": "The data support only a coarse warp, fitted to blurred fields",
}


@dataclass(frozen=True)
class Registration:
    """The state behind a `Warp`: the two fields, and the spline that aligns them."""

    simulated: xr.DataArray  # laid out as it was given
    plane: inputs.Plane
    observed: xr.Dataset  # from `inputs.read_observed`
    spline: ThinPlate
    coefficients: np.ndarray
    outside: inputs.Outside

    @cached_property
    def frame(self) -> Frame:
        return inputs.to_grid(self.simulated, self.plane, "simulated").frame

    @cached_property
    def folded_share(self) -> float:
        return self.spline.folded_share(self.coefficients)

    def sample(self, field: xr.DataArray, points: np.ndarray) -> np.ndarray:
        """Interpolate each map of an ascending field (..., y, x) at W(points), as (map, point)."""
        frame = self.frame
        y, x = (field[dim].values for dim in field.dims[-2:])
        mapped = frame.from_unit(self.spline.warp(self.coefficients, frame.to_unit(points)))
        rows = []
        for layer in field.values.reshape(-1, len(y), len(x)):
            grid = Grid(x, y, layer)
            inside = grid.contains(mapped)
            row = np.where(grid.has_data(mapped) | ~inside, grid.sample(mapped)[0], np.nan)
            rows.append(row if self.outside == "edge" else np.where(inside, row, self.outside))
        return np.array(rows)


@dataclass(eq=False)
class Warp:
    """A warp W, with its biases, such that ``observed(s) ≈ β₀ + β₁·simulated(W(s))``.

    `fit_warp` makes one.

    Attributes
    ----------
    beta0, beta1 : float
        The additive and multiplicative bias.
    support : str
        How much of the best fit held-out blocks supported: "full"; "coarse", for a warp fitted
        to blurred fields; or "none", and then nothing moves. "untested" with ``shrink=False``.
    damping : float
        The factor by which they scaled the least-squares β₁ down to `beta1`.
    penalty : float
        The weight that the bending energy had in the fit.
    bending_energy : float
        ∫ (W_xx² + 2 W_xy² + W_yy²) over both components, with the grid scaled to a unit square.
        It is 0 for a shift, a rotation or a uniform stretch.
    folded : bool
        Whether the warp turns any part of the grid over.
    landmarks : ndarray (n, 2)
        The spline's landmarks, as (x, y) among the observations.
    cross_validation : Dataset or None
        With ``penalty="cv"``, the held-out ``rmse`` of each penalty, and whether it ``folded``.
    """

    _registration: Registration
    beta0: float
    beta1: float
    penalty: float
    cross_validation: xr.Dataset | None
    support: Support
    damping: float

    def __post_init__(self) -> None:
        self.bending_energy = float(bending_energy(self._registration.coefficients))
        self.folded = self._registration.folded_share > 0
        self.landmarks = self._registration.frame.from_unit(self._registration.spline.landmarks)

    def __repr__(self) -> str:
        biases = f"beta0={self.beta0:.3g}, beta1={self.beta1:.3g}"
        if self.support == "none":
            return f"Warp(nothing moves, support='none', {biases})"
        x, y = -self._registration.coefficients[0] * self._registration.frame.extent
        return (
            f"Warp({len(self.landmarks)} landmarks, mean move ({x:.3g}, {y:.3g}), "
            f"support={self.support!r}, {biases}, damping={self.damping:.2f}, "
            f"bending_energy={self.bending_energy:.3g}, penalty={self.penalty:g}, "
            f"folded={self.folded})"
        )

    def apply(
        self, field: xr.DataArray | np.ndarray, *, points: Points | None = None, bias: bool = True
    ) -> xr.DataArray:
        """Warp a field: ``β₀ + β₁·field(W(s))``.

        Parameters
        ----------
        field : DataArray (..., y, x)
            The simulated field, or any other in the same coordinates.
        points : array (n, 2), table or observations, optional
            Where to evaluate it. By default, on the field's grid.
        bias : bool
            False moves the features and leaves their values alone.

        Returns
        -------
        DataArray
            Laid out like `field`, or (..., point). NaN where the warp draws on a gap.
        """
        registration = self._registration
        given = inputs.as_field(field, "field", stacked=True)
        if not isinstance(field, xr.DataArray | xr.Dataset):
            given = _laid_out_like(registration.simulated, given)
        plane = inputs.Plane.of(given, like=registration.plane)
        axes = inputs.with_continuous_longitudes(registration.simulated, registration.plane)
        x = in_terms_of(given[plane.x], axes[registration.plane.x])
        y = in_terms_of(given[plane.y], axes[registration.plane.y])
        ordered = inputs.ascending(given.assign_coords({plane.x: x, plane.y: y}), plane, "field")
        if points is None:
            places = lattice(x, y)
        else:
            renamed = axes.rename({registration.plane.x: plane.x, registration.plane.y: plane.y})
            places = inputs.read_points(points, renamed, plane, "points")["x"].values
        values = registration.sample(ordered, places)
        if bias:
            values = converted(values, units_of(given), units_of(registration.simulated), "field")
            values = self.beta0 + self.beta1 * values
        if points is None:
            layout = given.transpose(*ordered.dims)
            warped = layout.copy(data=values.reshape(layout.shape)).transpose(*given.dims)
        else:
            layout = ordered.isel({plane.x: 0, plane.y: 0}, drop=True)
            layout = layout.expand_dims(point=len(places), axis=-1)
            coords = {plane.x: ("point", places[:, 0]), plane.y: ("point", places[:, 1])}
            warped = layout.copy(data=values.reshape(layout.shape)).assign_coords(coords)
        # β₁ carries the simulated units into the observed ones.
        return warped.assign_attrs(registration.observed["value"].attrs) if bias else warped

    def displacement(self, points: Points) -> np.ndarray:
        """Return how far the simulated features at `points` move, in the grid's units.

        Parameters
        ----------
        points : array (n, 2), table or observations
            Positions (x, y) in the simulated field.

        Returns
        -------
        ndarray (n, 2)
            The move in x and y: the feature simulated at p is observed at p plus this. A warp
            that folds may leave some points without an answer, and they get NaN.
        """
        registration = self._registration
        places = inputs.read_points(points, registration.simulated, registration.plane, "points")
        start = registration.frame.to_unit(places["x"].values)
        end = registration.spline.unwarp(registration.coefficients, start)
        return (end - start) * registration.frame.extent

    def plot(self) -> "Figure":
        """Draw the simulated, warped and observed fields, and the deformed grid."""
        from .plots import Block, Row, plot_blocks  # Matplotlib is slow to import

        registration = self._registration
        field = inputs.ascending(registration.simulated, registration.plane, "simulated")
        row = Row(
            field.values, self.apply(field).values, registration.observed, registration.coefficients
        )
        return plot_blocks([Block([row], field, registration.spline, _HEADINGS.get(self.support))])


def _laid_out_like(simulated: xr.DataArray, bare: xr.DataArray) -> xr.DataArray:
    if bare.shape[-2:] != simulated.shape:
        raise ValueError(
            f"field is a bare array with shape {bare.shape}, but the warp's grid has "
            f"{simulated.shape}. Give a DataArray with coordinates."
        )
    coords = {dim: simulated[dim].values for dim in simulated.dims}
    return xr.DataArray(bare.values, coords, (*bare.dims[:-2], *simulated.dims))


def warp_to_tree(warp: Warp) -> xr.DataTree:
    registration = warp._registration  # noqa: SLF001
    # The landmarks' moves define the spline whatever basis a release computes it in.
    landmarks, plane = registration.spline.landmarks, registration.plane
    moves = registration.spline.basis(landmarks) @ registration.coefficients
    dims = "landmark", "axis"
    spline = xr.Dataset({"position": (dims, landmarks), "move": (dims, moves)})
    spline.attrs |= {"x": plane.x, "y": plane.y, "outside": registration.outside}
    spline.attrs |= {"beta0": warp.beta0, "beta1": warp.beta1, "penalty": warp.penalty}
    spline.attrs |= {"support": warp.support, "damping": warp.damping}
    groups = {
        "spline": spline,
        "simulated": to_node(registration.simulated),
        "observed": registration.observed,
    }
    if warp.cross_validation is not None:
        groups["cross_validation"] = warp.cross_validation
    return xr.DataTree.from_dict(groups)


def warp_from_tree(tree: xr.DataTree) -> Warp:
    groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    saved = groups["spline"]
    spline = ThinPlate(saved["position"].values)
    simulated = from_node(groups["simulated"])
    coefficients = spline.interpolating(saved["move"].values)
    plane = inputs.Plane(saved.attrs["x"], saved.attrs["y"])
    outside = inputs.check_outside(saved.attrs["outside"])
    registration = Registration(simulated, plane, groups["observed"], spline, coefficients, outside)
    beta0, beta1, penalty = (float(saved.attrs[name]) for name in ("beta0", "beta1", "penalty"))
    support, damping = saved.attrs["support"], float(saved.attrs["damping"])
    scores = groups.get("cross_validation")
    return Warp(registration, beta0, beta1, penalty, scores, support, damping)
