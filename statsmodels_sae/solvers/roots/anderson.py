"""Anderson's acceleration of a fixed-point iteration in many unknowns."""

from __future__ import annotations

from collections import deque

import numpy as np

from statsmodels_sae._util.arrays import Array

#: The last so many iterates are combined.
_MEMORY = 4
#: A step that has failed to shorten the move is followed by this share of a plain one.
_CAUTION = 0.5


class Anderson:
    """Combines recent iterates so that their moves would cancel, were the iteration linear."""

    def __init__(self) -> None:
        self._images: deque[Array] = deque(maxlen=_MEMORY)
        self._moves: deque[Array] = deque(maxlen=_MEMORY)

    def following(self, here: Array, image: Array, unit: Array) -> Array:
        """Return the next iterate, given this one, its image, and each unknown's unit."""
        move = (image - here) / unit
        has_failed = bool(self._moves) and move @ move > self._moves[-1] @ self._moves[-1]
        if has_failed:
            self._images.clear()
            self._moves.clear()
        self._images.append(image)
        self._moves.append(move)
        if has_failed:
            return here + _CAUTION * (image - here)
        weights, *_ = np.linalg.lstsq(np.diff(self._moves, axis=0).T, move, rcond=None)
        return image - weights @ np.diff(self._images, axis=0)
