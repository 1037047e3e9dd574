"""Sinha and Rao's equations for a large sample, added up over blocks of whole areas.

The areas are independent, so every term of the equations is a sum over them. Taken a block at a
time, a pass reads the data once and makes no array of the sample's length. And most passes only
multiply the covariates by a vector: their cross products come from the nests' moments, or are kept
from an earlier step.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.groups import Span
from statsmodels_sae.covariance.unit.base import (
    CoefficientForms,
    InterceptCovariance,
    InterceptStructure,
    NestMoments,
)
from statsmodels_sae.solvers.linear.coefficients import COEFFICIENT_TOLERANCE, ROUNDING_ERROR
from statsmodels_sae.solvers.linear.equations import Point, Restricted, SinhaRao

#: A sample is large if it has several blocks, or if its covariates have so many entries.
_MANY_ENTRIES = 200_000
#: The slope is kept for as long as a step leaves no more than this share of the error.
_BRISK_STEP = 0.05
#: Newton's method takes a handful of steps, if it is going to succeed.
_MAX_STEPS = 20


def is_large(structure: InterceptStructure, x: Array) -> bool:
    """Whether a sample is worth these equations."""
    return bool(structure.blocks) or x.size >= _MANY_ENTRIES


class _Data(NamedTuple):
    """The structure, the covariates and the response of some areas."""

    structure: InterceptStructure
    x: Array
    y: Array
    moments: NestMoments


class _Block(NamedTuple):
    """The same at given variances."""

    cov: InterceptCovariance
    x: Array
    y: Array
    moments: NestMoments


class _Sums(NamedTuple):
    """Coefficients, with ``X' a`` and ``a' dV_l a`` there."""

    beta: Array
    value: Array
    quadratic: Array


class BlockwiseSinhaRao(SinhaRao):
    """`SinhaRao` by Newton's method in blocks; where that fails, by the surer general search."""

    structure: InterceptStructure
    #: The last slope that was measured, over ``X' V^-1 X``. That ratio changes slowly.
    _relative_slope: Array | None = None

    @cached_property
    def _data(self) -> list[_Data]:
        whole = Span(slice(None), slice(None)), self.structure
        data = []
        for span, structure in self.structure.blocks or [whole]:
            x = self.x[:, span.units]
            data.append(_Data(structure, x, self.y[span.units], structure.nest_moments(x)))
        return data

    def evaluate(self, theta: Array, beta: Array) -> Point:
        blocks = [_Block(own.structure.at(theta), own.x, own.y, own.moments) for own in self._data]
        precision = np.sum([block.cov.precision_from(block.moments) for block in blocks], axis=0)
        try:
            solved = self._newton(blocks, beta, precision)
        except np.linalg.LinAlgError:
            solved = None
        if solved is None:
            self._relative_slope = None
            return super().evaluate(theta, beta)
        quadratic = solved.quadratic / self.influence.moments.square
        if self.restricted:
            forms = [block.cov.coefficient_forms(block.cov.solve(block.x)) for block in blocks]
            quadratic += CoefficientForms.total(forms).lost(precision)
        cov = self.structure.at(theta)
        score = (quadratic - cov.traces()) / 2
        information = self._rough_information(cov)
        return Point(cov, solved.beta, solved.value, precision, score, information)

    def _newton(self, blocks: list[_Block], beta: Array, precision: Array) -> _Sums | None:
        """Solve ``X' a = 0``; None if a step fails to shrink the equation."""
        sd = np.sqrt(precision.diagonal())
        here = self._sums(blocks, beta)
        error = np.abs(here.value / sd).max()
        for _ in range(_MAX_STEPS):
            if self._relative_slope is None:
                slope = self._slope(blocks, here.beta, precision)
                self._relative_slope = np.linalg.solve(precision, slope)
            step = np.linalg.solve(precision @ self._relative_slope, here.value)
            there = self._sums(blocks, here.beta + step)
            new_error = np.abs(there.value / sd).max()
            is_brisk = new_error < _BRISK_STEP * error
            is_rounding = max(error, new_error) < ROUNDING_ERROR and not is_brisk
            if new_error < COEFFICIENT_TOLERANCE or is_rounding:
                return there
            if not (new_error < error and here.value @ step > 0):
                return None
            here, error = there, new_error
            if not is_brisk:
                self._relative_slope = None
        return None

    def _standardized(self, block: _Block, beta: Array) -> tuple[Array, Array]:
        """Return the standardised residuals, and the root of ``U``."""
        sd = np.sqrt(block.cov.diagonal)
        z = beta @ block.x
        np.subtract(block.y, z, out=z)
        z *= 1 / sd
        return z, sd

    def _slope(self, blocks: list[_Block], beta: Array, precision: Array) -> Array:
        """Return minus the derivative of ``X' a``."""
        if self.influence.linear:
            return precision
        slope = np.zeros_like(precision)
        for block in blocks:
            z, _ = self._standardized(block, beta)
            left = block.cov.solve(block.x)
            left *= self.influence.slope(z).astype(float)
            slope += left @ block.x.T
        return slope

    def _sums(self, blocks: list[_Block], beta: Array) -> _Sums:
        value = np.zeros(len(beta))
        quadratic = np.zeros(len(self.structure.parameters))
        for block in blocks:
            z, sd = self._standardized(block, beta)
            a = block.cov.solve(sd * self.influence.psi(z))
            value += block.x @ a
            quadratic += block.cov.quadratic(a)
        return _Sums(beta, value, quadratic)


class BlockwiseRestricted(BlockwiseSinhaRao, Restricted):
    """The restricted likelihood equations, in blocks."""
