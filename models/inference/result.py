"""A fit's tree, which warns when ArviZ would misread its log-likelihood."""

from typing import Self

import xarray as xr

from ..core.likelihood import OBSERVED
from ..core.messages import FitWarning, callers, warn

LEFT_OUT = "left_out"  # marks replicates that are each drawn given all the other observations

_SUMMING = ("psense", "power_scale_dataset")
_PREDICTING = ("loo_pit", "loo_score", "loo_expectations")


class Fit(xr.DataTree):
    """ArviZ takes observations to be independent given the parameters, and has no way to be told
    otherwise. So the tree itself looks at who is reading it."""

    __slots__ = ()

    @classmethod
    def of(cls, tree: xr.DataTree) -> Self:
        return cls(tree.to_dataset(), tree.children, tree.name)

    @property
    def log_likelihood(self) -> xr.DataTree:
        if (group := self.children.get("log_likelihood")) is None:
            raise AttributeError("The fit has no log_likelihood. See tc.log_likelihood.")
        is_conditional = OBSERVED in group and group[OBSERVED].ndim > 2
        for frame in callers("arviz_stats") if is_conditional else ():
            if frame.f_code.co_name in _SUMMING:
                warn(
                    "ArviZ's power-scaling of the likelihood is wrong for this fit: it adds up "
                    "the log_likelihood group, whose entries are each given all the other "
                    "observations. Use tc.sensitivity(model, fit).",
                    FitWarning,
                )
            elif frame.f_code.co_name in _PREDICTING and self._mixes(frame.f_locals.get("group")):
                warn(
                    f"az.{frame.f_code.co_name} is wrong for this fit: its replicates ignore the "
                    "neighbouring observations, and its log_likelihood is given them. Pass ArviZ "
                    "tc.log_likelihood(model, fit, predictive=True) instead.",
                    FitWarning,
                )
        return group

    def _mixes(self, group: str | None) -> bool:
        replicates = self.children.get("posterior_predictive")
        if group == "posterior":
            return False
        return replicates is None or LEFT_OUT not in replicates.attrs
