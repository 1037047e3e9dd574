"""What goes into a summary."""

from __future__ import annotations

from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae.base.summary import Block, Summary, Summary2, frame_block, number
from statsmodels_sae.checks import check_number


def _fixed(value: float) -> str:
    return f"{value:.3f}"


def _short(value: float) -> str:
    return number(value, 3)


def _equation(value: float) -> str:
    return f"{value:.1e}"


class SummaryMethods:
    """The summaries of a results class."""

    def _facts(self) -> list[tuple[str, Any]]:
        """Return the model's own counts and settings."""
        return []

    def _least_weights(self) -> pd.Series:
        """Return the smallest robustness weights below one, by area."""
        return pd.Series([], dtype=float)

    def _advice(self) -> list[str]:
        """Return remarks that are worth their cost only in a summary."""
        return []

    def _summary_parts(
        self: Any, yname: str | None, xname: list[str] | None, title: str | None, alpha: float
    ) -> tuple[str, list[Block], list[str], list[pd.DataFrame]]:
        alpha, rows = check_number("alpha", alpha, 0, 1), self.model._rows
        left = [
            ("Dep. Variable:", yname or rows.response),
            ("Model:", type(self.model).__name__),
            ("Method:", self.method),
            ("Cov. Type:", self.cov_type),
            ("Converged:", "yes" if self.converged else "NO"),
            ("Iterations:", len(self._solution.history) - 1),
        ]
        right = [
            ("No. Observations:", self.nobs),
            *self._facts(),
            ("Rows Left Out:", rows.n_dropped),
        ]
        if self._loglike() is not None:
            likelihood = "Log-Likelihood:" if "reml" not in self.method else "Restricted Log-Lik.:"
            right += [(likelihood, _fixed(self.llf)), ("AIC:", _fixed(self.aic))]
            right.append(("BIC:", _fixed(self.bic)))
        facts = [(name, str(value)) for name, value in left + right]
        half = (len(facts) + 1) // 2
        top = [[*a, *b] for a, b in zip_longest(facts[:half], facts[half:], fillvalue=("", ""))]

        equations, p = self.estimating_equations, len(self.params)
        columns = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        figures = [self.params, self.bse, self.tvalues, self.pvalues, *self.conf_int(alpha).T]
        frames = [pd.DataFrame(np.array(figures).T, xname or rows.names, columns)]
        formats: list[list[Any]] = [[number, _short, _fixed, _fixed, _short, _short]]
        if len(equations) > p:
            variances = {"estimate": self.variance_params, "std err": self.variance_params_bse}
            frames.append(pd.DataFrame(variances).rename_axis("Variance parameters"))
            formats.append([number, _short])
        flags = equations["at_boundary"].map({True: "yes", False: "no"})
        frames.append(equations.assign(at_boundary=flags).rename_axis("Estimating equations"))
        formats.append([_equation, _equation, str])
        if len(least := self._least_weights()):
            labels = [", ".join(map(str, k)) if isinstance(k, tuple) else k for k in least.index]
            index = pd.Index(labels, name="Most down-weighted areas")
            frames.append(pd.DataFrame({least.name: least.to_numpy()}, index))
            formats.append([_fixed])
        blocks = [Block(None, top), *map(frame_block, frames, formats)]
        notes = [*rows.notes, *(note.text for note in self._notes()), *self._advice()]
        return title or f"{self.model._title} Results", blocks, notes, frames

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname : str, optional
            Another name for the response.
        xname : list of str, optional
            Other names for the coefficients.
        title : str, optional
        alpha : float
            One minus the coverage of the coefficients' intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            The model, its counts, the coefficients, the variance parameters, how well each
            equation is solved, the most down-weighted areas and every warning.
        """
        return Summary(*self._summary_parts(yname, xname, title, alpha)[:3])

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Summarise the fit, with data frames for tables.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        heading, blocks, notes, frames = self._summary_parts(yname, xname, title, alpha)
        frames[0] = frames[0].rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        return Summary2(heading, blocks, notes, frames, float_format)
