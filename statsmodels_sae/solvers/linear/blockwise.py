"""Sinha and Rao's equations for a large sample, added up over blocks of whole areas.

The areas are independent, so every term of the equations is a sum over them. Taken a block at a
time, a pass reads the data once and makes no array of the sample's length.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.unit.base import (
    CoefficientForms,
    InterceptCovariance,
    InterceptStructure,
)
from statsmodels_sae.solvers.linear.coefficients import COEFFICIENT_TOLERANCE, ROUNDING_ERROR
from statsmodels_sae.solvers.linear.equations import Point, Restricted, SinhaRao

#: The slope is kept for as long as a step leaves no more than this share of the error.
_BRISK_STEP = 0.02
#: Newton's method takes a handful of steps, if it is going to succeed.
_MAX_STEPS = 20


class _Block(NamedTuple):
    """The covariance, the covariates and the response of some areas."""

    cov: InterceptCovariance
    x: Array
    y: Array


class _Slopes(NamedTuple):
    """``X' a``, minus its derivative, ``X' V^-1 X``, and for REML the coefficients' forms."""

    value: Array
    slope: Array
    precision: Array
    forms: CoefficientForms | None


class _Sums(NamedTuple):
    """Coefficients, with ``X' a`` and ``a' dV_l a`` there."""

    beta: Array
    value: Array
    quadratic: Array


class BlockwiseSinhaRao(SinhaRao):
    """`SinhaRao` by Newton's method in blocks; where that fails, by the surer general search."""

    structure: InterceptStructure

    def evaluate(self, theta: Array, beta: Array) -> Point:
        blocks = [
            _Block(structure.at(theta), self.x[:, span.units], self.y[span.units])
            for span, structure in self.structure.blocks
        ]
        slopes = self._slopes(blocks, beta, self.restricted)
        try:
            solved = self._newton(blocks, beta, slopes)
        except np.linalg.LinAlgError:
            solved = None
        if solved is None:
            return super().evaluate(theta, beta)
        quadratic = solved.quadratic / self.influence.moments.square
        if slopes.forms is not None:
            quadratic += slopes.forms.lost(slopes.precision)
        cov = self.structure.at(theta)
        score = (quadratic - cov.traces()) / 2
        information = self._rough_information(cov)
        return Point(cov, solved.beta, solved.value, slopes.precision, score, information)

    def _newton(self, blocks: list[_Block], beta: Array, slopes: _Slopes) -> _Sums | None:
        """Solve ``X' a = 0``; None if a step fails to shrink the equation."""
        sd = np.sqrt(slopes.precision.diagonal())
        value = slopes.value
        slope = slopes.slope
        error = np.abs(value / sd).max()
        for _ in range(_MAX_STEPS):
            step = np.linalg.solve(slope, value)
            there = self._sums(blocks, beta + step)
            new_error = np.abs(there.value / sd).max()
            is_brisk = new_error < _BRISK_STEP * error
            is_rounding = max(error, new_error) < ROUNDING_ERROR and not is_brisk
            if new_error < COEFFICIENT_TOLERANCE or is_rounding:
                return there
            if not (new_error < error and value @ step > 0):
                return None
            beta, value, error = there.beta, there.value, new_error
            if not is_brisk and not self.influence.linear:
                slope = self._slopes(blocks, beta, with_forms=False).slope
        return None

    def _clipped(self, block: _Block, beta: Array) -> tuple[Array, Array]:
        """Return the standardised residuals ``z``, and ``U^1/2 psi(z)``."""
        sd = np.sqrt(block.cov.diagonal)
        z = beta @ block.x
        np.subtract(block.y, z, out=z)
        z *= 1 / sd
        return z, sd * self.influence.psi(z)

    def _slopes(self, blocks: list[_Block], beta: Array, with_forms: bool) -> _Slopes:
        p = len(beta)
        value = np.zeros(p)
        slope = np.zeros((p, p))
        precision = np.zeros((p, p))
        forms = []
        for block in blocks:
            left = block.cov.solve(block.x)
            z, clipped = self._clipped(block, beta)
            value += left @ clipped
            precision += left @ block.x.T
            if with_forms:
                forms.append(block.cov.coefficient_forms(left))
            if not self.influence.linear:
                left *= self.influence.slope(z).astype(float)
                slope += left @ block.x.T
        if self.influence.linear:
            slope = precision
        return _Slopes(value, slope, precision, CoefficientForms.total(forms) if forms else None)

    def _sums(self, blocks: list[_Block], beta: Array) -> _Sums:
        value = np.zeros(len(beta))
        quadratic = np.zeros(len(self.structure.parameters))
        for block in blocks:
            _, clipped = self._clipped(block, beta)
            a = block.cov.solve(clipped)
            value += block.x @ a
            quadratic += block.cov.quadratic(a)
        return _Sums(beta, value, quadratic)


class BlockwiseRestricted(BlockwiseSinhaRao, Restricted):
    """The restricted likelihood equations, in blocks."""
