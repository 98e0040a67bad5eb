"""A fitted warp."""

from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...emulation.ensembles import from_node, to_node
from ...geo.grids import Grid, lattice
from .. import inputs
from .spline import ThinPlate, bending_energy

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Warp:
    """A warp W, with its biases, such that ``observed(s) ≈ β₀ + β₁·simulated(W(s))``.

    `fit_warp` makes one.

    Attributes
    ----------
    beta0, beta1 : float
        The additive and multiplicative bias.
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

    def __init__(
        self,
        simulated: xr.DataArray,
        plane: inputs.Plane,
        observed: xr.Dataset,
        spline: ThinPlate,
        coefficients: np.ndarray,
        *,
        beta0: float,
        beta1: float,
        penalty: float,
        outside: float | Literal["edge"],
        cross_validation: xr.Dataset | None,
    ):
        self._as_given, self._plane, self._observed = simulated, plane, observed
        self._simulated = inputs.ascending(simulated, plane, "simulated")
        self._spline, self._coefficients, self._outside = spline, coefficients, outside
        self._frame = inputs.to_grid(self._simulated, plane).frame
        self._folded_share = spline.folded_share(coefficients)
        self.beta0, self.beta1, self.penalty = beta0, beta1, penalty
        self.bending_energy = float(bending_energy(coefficients))
        self.folded = self._folded_share > 0
        self.landmarks = self._frame.from_unit(spline.landmarks)
        self.cross_validation = cross_validation

    def __repr__(self) -> str:
        x, y = -self._coefficients[0] * self._frame.extent
        return (
            f"Warp({len(self.landmarks)} landmarks, mean move ({x:.3g}, {y:.3g}), "
            f"beta0={self.beta0:.3g}, beta1={self.beta1:.3g}, "
            f"bending_energy={self.bending_energy:.3g}, penalty={self.penalty:g}, "
            f"folded={self.folded})"
        )

    def apply(
        self,
        field: xr.DataArray | np.ndarray,
        *,
        points: ArrayLike | xr.Dataset | None = None,
        bias: bool = True,
    ) -> xr.DataArray:
        """Warp a field: ``β₀ + β₁·field(W(s))``.

        Parameters
        ----------
        field : DataArray (..., y, x)
            The simulated field, or any other in the same coordinates.
        points : array (n, 2), table or observations, optional
            Where to evaluate it. By default, on the field's own grid.
        bias : bool
            False moves the features and leaves their values alone.

        Returns
        -------
        DataArray
            Laid out like `field`, or (..., point). NaN where the warp draws on a gap.
        """
        given = inputs.as_field(field, "field", stacked=True)
        if not isinstance(field, xr.DataArray | xr.Dataset):
            given = self._on_own_grid(given)
        plane = inputs.Plane.of(given, like=self._plane)
        ordered = inputs.ascending(given, plane, "field")
        if points is None:
            places = lattice(given[plane.x].values, given[plane.y].values)
        else:
            places = inputs.read_points(points, plane, "points")
        sources = self._source(places)
        x, y = ordered[plane.x].values, ordered[plane.y].values
        layers = ordered.values.reshape(-1, len(y), len(x))
        values = np.array([self._sample(Grid(x, y, layer), sources) for layer in layers])
        if bias:
            values = self.beta0 + self.beta1 * values
        if points is None:
            layout = given.transpose(*ordered.dims)
            warped = layout.copy(data=values.reshape(layout.shape)).transpose(*given.dims)
        else:
            layout = ordered.isel({plane.x: 0, plane.y: 0}, drop=True)
            layout = layout.expand_dims(point=len(places), axis=-1)
            warped = layout.copy(data=values.reshape(layout.shape)).assign_coords(
                {plane.x: ("point", places[:, 0]), plane.y: ("point", places[:, 1])}
            )
        # β₁ carries the simulated units into the observed ones.
        return warped.assign_attrs(self._observed["value"].attrs) if bias else warped

    def displacement(self, points: ArrayLike | xr.Dataset) -> np.ndarray:
        """How far the simulated features at `points` move, in the grid's units.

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
        start = self._frame.to_unit(inputs.read_points(points, self._plane, "points"))
        return (self._spline.unwarp(self._coefficients, start) - start) * self._frame.extent

    def plot(self) -> "Figure":
        """Draw the simulated, warped and observed fields, and the deformed grid."""
        from ..plots import plot_warp

        return plot_warp(self)

    def _source(self, points: np.ndarray) -> np.ndarray:
        """W: where in the simulated field the values seen at `points` come from."""
        unit = self._spline.warp(self._coefficients, self._frame.to_unit(points))
        return self._frame.from_unit(unit)

    def _sample(self, grid: Grid, sources: np.ndarray) -> np.ndarray:
        inside = grid.contains(sources)
        values = np.where(grid.knows(sources) | ~inside, grid.sample(sources)[0], np.nan)
        return values if self._outside == "edge" else np.where(inside, values, self._outside)

    def _on_own_grid(self, bare: xr.DataArray) -> xr.DataArray:
        """A bare array is laid out as the simulated field was when it was given."""
        own = self._as_given
        if bare.shape[-2:] != own.shape:
            raise ValueError(
                f"field is a bare array with shape {bare.shape}, but the warp's grid has "
                f"{own.shape}. Give a DataArray with coordinates."
            )
        coords = {dim: own[dim].values for dim in own.dims}
        return xr.DataArray(bare.values, coords, (*bare.dims[:-2], *own.dims))

    def _to_tree(self) -> xr.DataTree:
        # The landmarks' moves define the spline whatever basis a release computes it in.
        moves = self._spline.basis(self._spline.landmarks) @ self._coefficients
        spline = xr.Dataset(
            {
                "position": (("landmark", "axis"), self._spline.landmarks),
                "move": (("landmark", "axis"), moves),
            },
            attrs={
                "x": self._plane.x,
                "y": self._plane.y,
                "beta0": self.beta0,
                "beta1": self.beta1,
                "penalty": self.penalty,
                "outside": self._outside,
            },
        )
        groups = {
            "spline": spline,
            "simulated": to_node(self._as_given),
            "observed": self._observed,
        }
        if self.cross_validation is not None:
            groups["cross_validation"] = self.cross_validation
        return xr.DataTree.from_dict(groups)

    @classmethod
    def _from_tree(cls, tree: xr.DataTree) -> "Warp":
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        saved = groups["spline"]
        spline = ThinPlate(saved["position"].values)
        outside = saved.attrs["outside"]
        return cls(
            from_node(groups["simulated"]),
            inputs.Plane(saved.attrs["x"], saved.attrs["y"]),
            groups["observed"],
            spline,
            spline.through(saved["move"].values),
            beta0=float(saved.attrs["beta0"]),
            beta1=float(saved.attrs["beta1"]),
            penalty=float(saved.attrs["penalty"]),
            outside="edge" if isinstance(outside, str) else float(outside),
            cross_validation=groups.get("cross_validation"),
        )


def warp_to_tree(warp: Warp) -> xr.DataTree:
    return warp._to_tree()


def warp_from_tree(tree: xr.DataTree) -> Warp:
    return Warp._from_tree(tree)
