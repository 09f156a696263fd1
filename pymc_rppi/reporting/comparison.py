"""Score matching and the latent model, side by side: `compare`, `load`, and the result that they return."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from pymc_rppi.answers.draws import SENSITIVITY_THRESHOLD
from pymc_rppi.answers.predictions import prediction_table
from pymc_rppi.comparison import fitting, tables
from pymc_rppi.comparison.input import check_input
from pymc_rppi.comparison.methods import Arguments
from pymc_rppi.comparison.results import INTERACTIONS, SCORES, Results
from pymc_rppi.data import Compositions, as_compositions
from pymc_rppi.data.labels import key_lines
from pymc_rppi.density.parameters import Seed
from pymc_rppi.errors import InputError, RPPIError, keeping, quietly
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.arguments import number
from pymc_rppi.estimators.uncertainty.calibration import DEFAULT_CALIBRATION
from pymc_rppi.parallel import check_n_jobs
from pymc_rppi.reporting import displays, storage, terminal
from pymc_rppi.reporting.atomic_write import Stage
from pymc_rppi.reporting.file_names import file_names
from pymc_rppi.reporting.findings import findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    """Two point estimates and four posteriors for one table. `compare` and `load` return it.

    A method that failed is absent from the attributes, tables and figures, and `missing` says why.

    Attributes
    ----------
    data : Compositions
    formula : str or None
    choice : DataFrame or None
        If the model was chosen, a row for each candidate: its `power`, `beta_ref` and `prior`; the held-out
        `elpd` of its robust latent fit; its `lead` over the first, with `lead_se`; and whether it was
        `chosen`.
    estimates : dict of Estimate
        "alr_sme" and "robust_alr_sme".
    posteriors : dict of xarray.DataTree
        "alr_sme", "robust_alr_sme", "latent" and "robust_latent".
    notes : list of str
        The warnings that were given on the way.
    missing : dict of str
        The reason for each fit, score, figure or file that could not be made.
    """

    def __init__(self, results: Results) -> None:
        self._results = results
        self.data: Compositions = results.data
        self.formula: str | None = None if results.design is None else results.design.formula
        self.choice: pd.DataFrame | None = results.choice
        self.estimates: dict[str, Estimate] = results.estimates
        self.posteriors: dict[str, xr.DataTree] = results.posteriors
        self.notes: list[str] = results.log.notes
        self.missing: dict[str, str] = results.log.missing

    def __repr__(self) -> str:
        """Printing starts no long computation, so it leaves out findings that would need one."""
        if SCORES not in self._results.computed:
            sentences = [
                *self._results.log.losses(),
                "Call findings() for the conclusion; it refits on folds.",
            ]
        else:
            sentences = self.findings()
        shown = displays.of_tables(self._results, {"summary": self.summary()})["summary"]
        blocks = [terminal.table(*display) for display in shown] + [
            terminal.bullets(sentences, self.data.parts)
        ]
        return "\n\n".join([*blocks, *filter(None, ["\n".join(key_lines(self.data.parts))])])

    def summary(self) -> pd.DataFrame:
        """The estimates and posteriors, a row a parameter.

        Returns
        -------
        DataFrame
            Columns are named ``{method}_{figure}``. Each estimator has an `estimate`, and also its
            `nearest_admissible` values if it has a far mode or ``beta <= -1``. Each posterior has `mean`,
            `sd`, `median`, and the `lower` and `upper` ends of its central 95% interval. The two
            score-matching posteriors have `shift`, their mean less the latent mean in combined sds, and
            `width_ratio`, the width of their interval over the latent one's. The robust one has the same
            against the robust latent fit: `shift_from_robust_latent` and `width_ratio_to_robust_latent`.
        """
        return tables.summary(self._results)

    def diagnostics(self) -> pd.DataFrame:
        """The worst figures of each posterior.

        Returns
        -------
        DataFrame
            `r_hat`, `ess_bulk`, `ess_tail` and `divergences`; `mean_shift`, the largest error that numerical
            integration leaves in a posterior mean, in its sds, which is 0 where
            nothing is integrated; `pareto_k`, the largest of PSIS-LOO, missing where there is no likelihood;
            and `prior_sensitivity`, the largest over the rows of `summary` when the prior is power-scaled.
            The last two are infinite when the draws are too few to estimate them.
        """
        return tables.diagnostics(self._results)

    def samples(self) -> pd.DataFrame:
        """How each sample bears on the fits.

        Returns
        -------
        DataFrame
            `robust_weight`, relative to the largest, and whether robust score matching has `dropped` it; the
            latent fit's leave-one-out `loo_elpd` and `pareto_k`, and the same with the prefix
            `robust_latent_`; and the robust latent fit's `outlier_probability`.
        """
        return tables.samples(self._results)

    def findings(self, sensitivity_threshold: float = SENSITIVITY_THRESHOLD) -> list[str]:
        """The verdict, the model, where the methods disagree, effects, pairs, outliers, doubts and details.

        The first call computes the held-out scores of `predictive`.

        Parameters
        ----------
        sensitivity_threshold : float
            The prior sensitivity above which a parameter is said to be shaped by the prior.
        """
        threshold = _checked(sensitivity_threshold)
        fitting.add_scores(self._results)
        return [finding.text for finding in findings(self._results, threshold)]

    def predictive(
        self, pointwise: bool = False, n_jobs: int | None = None, progressbar: bool = False
    ) -> pd.DataFrame:
        """Log probabilities of held-out counts; higher is better.

        Every method is refitted on the same five folds, which keep each subject whole. So are two baselines
        with the same formula, "dirichlet_multinomial" and "logistic_normal". Whatever was "auto", but for the
        prior, is chosen again inside each fold, and `power` and `beta_ref` are not. A fit is
        scored at its point estimate: the nearest admissible one for score matching, and the posterior mode
        for the likelihoods. A held-out subject's intercepts are unknown, so the folds fit none. Rows marked
        "(PSIS-LOO)" score the whole posterior of a likelihood instead, so compare them only with each other.

        Parameters
        ----------
        pointwise : bool
            Return the scores themselves, a row a sample and a column a method.
        n_jobs : int, optional
            The number of joblib workers, in place of threads. The result does not depend on it.
        progressbar : bool

        Returns
        -------
        DataFrame
            A row a method: the total `elpd` and its `se`; `elpd_diff` from the best of its kind, and
            `diff_se`; and `trimmed_elpd` and `trimmed_se`, without each method's own worst `trimmed_samples`.
            Those are 5%, or as many as robust score matching drops, since it gives outliers a very low
            probability by design.
        """
        check_n_jobs(n_jobs)
        fitting.add_scores(self._results, n_jobs, progressbar)
        if (scores := self._results.scores) is None:
            raise RPPIError(f"There are no held-out scores. {self.missing[SCORES]}")
        return scores.copy() if pointwise else tables.predictive(self._results)

    def effects(self, method: str | None = None, contrasts: str | None = None) -> pd.DataFrame:
        """The effects of the formula's terms, as `pymc_rppi.effects` gives them.

        Parameters
        ----------
        method : str, optional
            One of the four methods. By default all are given, with the method as a first level of the index.
            One that failed has its folds and no coefficients. If both robust ones did, those folds are among
            all as "no_fit".
        contrasts : {"baseline", "pairwise"}, optional
            By default those that `compare` was given.
        """
        self._require_formula("effects")
        if method is None:
            return tables.effects(self._results, contrasts)
        results = self._results
        table = results.effects(contrasts).get(results.choose(method))
        if (table := results.folds(results.is_robust(method), contrasts) if table is None else table) is None:
            raise RPPIError(f"There are no folds. {' '.join(results.log.losses())}")
        return table.copy()

    def interactions(self, method: str | None = None) -> pd.DataFrame:
        """The interactions of the pairs of parts, as `pymc_rppi.interactions` gives them.

        Parameters
        ----------
        method : str, optional
            One of the four methods. By default all are given, with the method as a first level of the index.
        """
        if method is None:
            return tables.interactions(self._results)
        if self._results.choose(method) not in (found := self._results.interactions()):
            reason = self.missing.get(f"{method} {INTERACTIONS}", "That fit is missing.")
            raise RPPIError(f"The {method} fit has no interactions. {reason}")
        return found[method].copy()

    def predict(
        self, metadata: pd.DataFrame, method: str | None = None, prob: float = 0.95, random_seed: Seed = 0
    ) -> pd.DataFrame:
        """The composition to expect at new values of the covariates, as `pymc_rppi.predict` gives it.

        Parameters
        ----------
        metadata : DataFrame
            A row for each case, with the columns that the formula uses.
        method : str, optional
            It says only whether the shares are the robust ones, as they are by default.
        prob : float
            The probability inside the interval.
        random_seed : int or Generator

        Returns
        -------
        DataFrame
            A row for each case and part, with the expected `share`, and the interval from `lower` to `upper`
            for the share in one new sample.
        """
        self._require_formula("predictions")
        robust = method is None or self._results.is_robust(self._results.choose(method))
        return prediction_table(self._results.observed, robust, metadata, prob, random_seed)

    def plot_effects(self) -> "Figure":
        """Each term's robust and plain log2 folds, and its coefficients by every method."""
        return self._plot("effects")

    def plot_interactions(self) -> "Figure":
        """The strength of each pair's interaction, by the most trusted fit."""
        return self._plot("interactions")

    def plot_forest(self) -> "Figure":
        """The 50% and 95% intervals of the posteriors, with `A` on a symmetric log scale."""
        return self._plot("forest")

    def plot_predictive(self) -> "Figure":
        """Each part's distribution and share of zeros, against counts predicted by the fits."""
        return self._plot("predictive")

    def plot_shares(self) -> "Figure":
        """The `mean_shares` of the latent fits against the data's own, group by group."""
        return self._plot("shares")

    def plot_outliers(self) -> "Figure":
        """Each sample's robust weight against its outlier probability in the robust latent fit."""
        return self._plot("outliers")

    def plot_weights(self) -> "Figure":
        """Each sample's robust weight against its Pareto k in the latent fit."""
        return self._plot("weights")

    def plot_path(self) -> "Figure":
        """The robust estimate, its fit and its effective sample size, over values of c."""
        fitting.add_path(self._results)
        return self._plot("path")

    def plot_ternary(self, parts: Sequence[str] | None = None) -> "Figure":
        """The fitted densities of two parts, by default the most abundant, and the rest."""
        return self._plot("ternary", parts)

    def save(
        self,
        folder: str | PathLike[str],
        overwrite: bool = False,
        progressbar: bool = False,
        sensitivity_threshold: float = SENSITIVITY_THRESHOLD,
    ) -> Path:
        """Write the posteriors, the tables, a forest plot and an HTML report, for `load` to restore.

        A score, figure or file that cannot be made is left out, with a warning. If the disk refuses a file,
        nothing is written.

        Parameters
        ----------
        folder : path
        overwrite : bool
            Replace a result that is already there. Other files in the folder are never touched.
        progressbar : bool
        sensitivity_threshold : float
            As for `findings`, for the report.

        Returns
        -------
        Path
            The folder.
        """
        folder, threshold = Path(folder), _checked(sensitivity_threshold)
        with Stage(folder, file_names(folder, self.formula is not None), overwrite) as stage:
            fitting.add_scores(self._results, progressbar=progressbar)
            fitting.add_path(self._results)
            storage.write(self._results, stage, threshold)
        return folder

    def _plot(self, name: str, *arguments: Any) -> "Figure":
        from pymc_rppi.reporting import plots  # Matplotlib is slow to import

        return plots.standalone(name, self._results, *arguments)

    def _require_formula(self, purpose: str) -> None:
        if self.formula is None:
            raise InputError(f"There are no {purpose} without covariates: give compare a formula.")


def compare(
    data: Any,
    c: float | str = "auto",
    concentrated: Any = "auto",
    *,
    calibration: str | float = DEFAULT_CALIBRATION,
    start: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    weighting: str = "auto",
    beta_ref: float | str | None = None,
    formula: str | None = None,
    contrasts: str = "baseline",
    prior: str = "auto",
    power: float | None = None,
    **sample_kwargs: Any,
) -> Comparison:
    """Fit plain and robust score matching with their generalised posteriors, and the two latent posteriors.

    Where `power` and `beta_ref` are left out, they are chosen first, by the held-out score of the robust
    latent fit. The paper's model stays, unless a free `beta_ref`, alone or with ``power=0.5``, is clearly
    better.

    A method that fails is left out with a warning, and the others are kept. A `KeyboardInterrupt`, or a
    warning that is raised as an error, carries the fits that had finished as its `result`.

    Parameters
    ----------
    data : Compositions, DataFrame or array
        Counts, within the limits of `sample_latent`, and with more samples than parameters.
    c, concentrated, start, weighting
        As for `robust_alr_sme`.
    calibration : {"bootstrap", "sandwich", "lyddon"} or float
        As for `ScoreMatching`.
    random_seed : int or Generator, optional
    progressbar : bool
    beta_ref : float or "free", optional
        The reference's exponent, in all four fits. Free, the model contains the Dirichlet-multinomial.
    formula : str, optional
        Covariates among the metadata, such as "~ diagnosis + age", for all four fits and the baselines.
    contrasts : {"baseline", "pairwise"}
        As for `effects`, in the tables, findings and plots.
    prior : {"auto", "pairwise", "normal"}
        That of the two latent fits, as for `latent_model`.
    power : {1, 0.5}, optional
        As for `latent_model`, in all four fits. With a `start`, nothing is chosen: the model is the paper's.
    **sample_kwargs
        As for `sample_latent`. Unless `draws` is given, each latent posterior is sampled until its
        R-hat is at most 1.01 and its bulk ESS at least 400. The fits, and later the held-out folds, run side
        by side on the `cores`, whose number does not change the result.

    Returns
    -------
    Comparison
    """
    with quietly() as of_input:
        data, arguments = as_compositions(data), Arguments(c, concentrated, start, weighting, beta_ref, power)
        arguments, design = check_input(data, arguments, formula, contrasts, prior)
    results = fitting.new_results(data, design, arguments, random_seed, contrasts, prior)
    results.log.tell(*of_input)
    with keeping(lambda: Comparison(results) if results.fits else None):
        fitting.fit(results, calibration, progressbar, sample_kwargs)
    return Comparison(results)


def load(folder: str | PathLike[str]) -> Comparison:
    """Restore what `Comparison.save` wrote, in this release or an earlier one, without fitting again.

    Parameters
    ----------
    folder : path

    Returns
    -------
    Comparison
    """
    return Comparison(storage.read(Path(folder)))


def _checked(sensitivity_threshold: float) -> float:
    return number(sensitivity_threshold, "sensitivity_threshold", 0, 10)
