"""Any fits side by side: `compare_fits`, and the result that it returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from pymc_rppi.answers import draws, scalars
from pymc_rppi.answers.fits import is_described, observed_in, power_of, readable
from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import InputError
from pymc_rppi.estimators import Estimate
from pymc_rppi.reporting import terminal
from pymc_rppi.reporting.agreement import agreement
from pymc_rppi.sampling.doubts import doubts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitComparison:
    """Estimates and posteriors of one table, side by side. `compare_fits` returns it.

    Attributes
    ----------
    fits : dict of Estimate or DataTree
    reference : str
        The name of the fit that the others are set against.
    """

    def __init__(self, fits: dict[str, Any], reference: str, models: Mapping[str, Any]) -> None:
        self.fits, self.reference, self._models = fits, reference, models
        self._posteriors = {
            name: draws.with_health(x) for name, x in fits.items() if not isinstance(x, Estimate)
        }
        self._parts = _common_parts(fits)
        names = [scalars.variables_in(fit) for fit in fits.values()]
        shared = [variable for variable in names[-1] if all(variable in own for own in names)]
        if not shared:
            raise InputError(f"The fits {name_some(fits)} share no variable. Give those to compare one name.")
        tables = {
            name: _in_order(scalars.figures(fit, shared, self._parts), self._parts)
            for name, fit in fits.items()
        }
        rows = [label for label in tables[reference].index if all(label in x.index for x in tables.values())]
        if not rows:
            raise InputError(
                f"The fits label the entries of {name_some(shared)} differently. Give them the same coords."
            )
        self._figures = {name: table.loc[rows] for name, table in tables.items()}

    def __repr__(self) -> str:
        return terminal.bullets(self.findings(), self._parts)

    def summary(self) -> pd.DataFrame:
        """A row for each scalar that all the fits have, but for the default priors' own variables.

        Returns
        -------
        DataFrame
            Columns are named ``{name}_{figure}``. Each fit has `mean`, `sd`, `median`, and the `lower` and
            `upper` ends of its central 95% interval; an estimate's are from its standard error. Each but the
            reference has `shift`, its mean less the reference's in their combined sds, and `width_ratio`, the
            width of its interval over the reference's.
        """
        columns = scalars.as_columns(self._figures)
        for name, table in self._others().items():
            columns[f"{name}_shift"], columns[f"{name}_width_ratio"] = scalars.against(
                table, self._figures[self.reference]
            )
        return pd.DataFrame(columns)

    def diagnostics(self) -> pd.DataFrame:
        """The worst figures of each posterior, as in `Comparison.diagnostics`. What it lacks is NaN."""
        rows = [
            draws.diagnostics(x, draws.loo(x), draws.prior_sensitivity(x)) for x in self._posteriors.values()
        ]
        return pd.DataFrame(rows, pd.Index(list(self._posteriors), name="fit"))

    def findings(self) -> list[str]:
        """Where each fit disagrees with the reference, and then what not to rely on."""
        own = self._figures[self.reference]
        said = [agreement((name, self.reference), table, own).text for name, table in self._others().items()]
        for name, fit in self.fits.items():
            if not isinstance(fit, Estimate):
                said += doubts(fit, name)
            elif not fit.admissible:
                said.append(f"The {name} estimate is not admissible: {fit.fault}.")
        return said

    def plot_forest(self) -> "Figure":
        """The 50% and 95% intervals of the shared scalars, with `A` on a symmetric log scale."""
        from pymc_rppi.reporting.plots import canvas, intervals  # Matplotlib is slow to import

        return canvas.with_key(intervals.forest_of(self._figures, self._parts), self._parts)

    def plot_shares(self) -> "Figure":
        """The `mean_shares` of the posteriors that have a likelihood against the data's, group by group."""
        from pymc_rppi.reporting.plots import canvas, shares

        likelihoods = {name: x for name, x in self._posteriors.items() if "log_likelihood" in x.children}
        return canvas.with_key(shares.shares_of(likelihoods or self._posteriors, self._models), self._parts)

    def _others(self) -> dict[str, pd.DataFrame]:
        return {name: table for name, table in self._figures.items() if name != self.reference}


def compare_fits(
    fits: Mapping[str, Any], reference: str | None = None, *, models: Mapping[str, Any] | None = None
) -> FitComparison:
    """Set estimates and posteriors side by side, those of your own models included.

    Parameters
    ----------
    fits : dict
        Two or more by name: any `Estimate`, and the draws of a whole fit, of `sample` or of ``pm.sample``.
        They must have the same parts and the same `power`.
    reference : str, optional
        The one that the others are set against. By default it is the last.
    models : dict of pm.Model, optional
        By the same names, for any fit that needs a `model` in `mean_shares`.

    Returns
    -------
    FitComparison

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> data = rp.example_data()
    >>> both = rp.compare_fits({"plain": rp.alr_sme(data), "robust": rp.robust_alr_sme(data)})
    >>> both.summary()[["plain_mean", "robust_mean", "plain_shift"]].shape
    (14, 3)
    """
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(isinstance(name, str) for name in fits):
        raise InputError("Give two or more fits by name, such as {'loss': tree_1, 'full': tree_2}.")
    reference, models = list(fits)[-1] if reference is None else reference, models or {}
    if unknown := {reference, *models} - fits.keys():
        raise InputError(f"{name_some(unknown)} is not among the fits, which are {name_some(fits)}.")
    return FitComparison(
        {name: readable(fit, models.get(name)) for name, fit in fits.items()}, reference, models
    )


def _common_parts(fits: dict[str, Any]) -> tuple[str, ...]:
    """Refuse fits in which `A` and `beta` mean different things."""
    known = {name: (observed_in(fit).parts, power_of(fit)) for name, fit in fits.items() if is_described(fit)}
    if len({(frozenset(parts), parts[-1], power) for parts, power in known.values()}) > 1:
        each = (
            f"'{name}' has power={power:g} and {name_some(parts, 21)}"
            for name, (parts, power) in known.items()
        )
        raise InputError(f"The fits must have the same power, parts and reference, but {'; '.join(each)}.")
    return next((parts for parts, _ in known.values()), ())


def _in_order(table: pd.DataFrame, parts: tuple[str, ...]) -> pd.DataFrame:
    """With each entry of `A` named by its parts in this order."""
    return table.rename(
        {f"A[{later}, {part}]": f"A[{part}, {later}]" for k, part in enumerate(parts) for later in parts[k:]}
    )
