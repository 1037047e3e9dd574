"""Pickle a task, with any functions that the user's script defines."""

from __future__ import annotations

import pickle
from collections.abc import Callable

try:
    import cloudpickle
except ImportError:  # joblib either requires it or brings its own copy
    from joblib.externals import cloudpickle

#: The first protocol that can leave an array's memory outside the pickle.
_PROTOCOL = 5


def pack(task: object, keeps: Callable[[pickle.PickleBuffer], bool] | None = None) -> bytes:
    """Return the pickle; `keeps` says of each array's memory whether it goes inside."""
    try:
        return cloudpickle.dumps(task, protocol=_PROTOCOL, buffer_callback=keeps)
    except (TypeError, pickle.PicklingError) as error:
        raise pickle.PicklingError(
            f"The work cannot be sent to the workers: {error}. Open any file or connection inside "
            "the function that uses it, or run without workers."
        ) from error
