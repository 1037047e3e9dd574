"""Write files so that a failure leaves the earlier one whole, and open saved results."""

from __future__ import annotations

import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any

from statsmodels.base.wrapper import ResultsWrapper

#: A saved result names this package within so many bytes of its start.
_HEADER_BYTES = 200


def write_bytes(target: Any, content: bytes) -> None:
    """Write to an open binary file, or replace the file at a path in one step."""
    if hasattr(target, "write"):
        target.write(content)
        return
    path = Path(target).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(path.parent)!r} to write {path.name!r} to."
        )
    if path.exists() and not path.is_file():
        path.write_bytes(content)  # a pipe or a device must not be replaced
        return
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read_results(fname: Any) -> ResultsWrapper:
    """Open saved results."""
    content = fname.read() if hasattr(fname, "read") else Path(fname).expanduser().read_bytes()
    if b"statsmodels_sae" not in content[:_HEADER_BYTES]:
        raise ValueError(f"{fname!r} is not a result saved by statsmodels_sae.")
    try:
        results = pickle.loads(content)
    except (pickle.UnpicklingError, EOFError, KeyError) as error:
        raise ValueError(f"{fname!r} is damaged or incomplete: {error}") from error
    if not isinstance(results, ResultsWrapper):
        raise ValueError(f"{fname!r} is not a result saved by statsmodels_sae.")
    return results
