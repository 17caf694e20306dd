"""Checks on state that is read back. Kernels check no bounds, so nothing of the wrong shape may reach them."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from operators._packing import DamagedError, State


def stored_array(state: State, name: str, dtype: DTypeLike, length: int | None = None) -> NDArray[Any]:
    """A copy of a one-dimensional array of the state."""
    array = state.get(name)
    if not isinstance(array, np.ndarray) or array.dtype != dtype or array.ndim != 1 or length not in (None, len(array)):
        raise DamagedError(f"the sketch's {name} are missing or do not fit its parameters")
    return array.copy()


def require_sound(is_sound: object, name: str) -> None:
    if not is_sound:
        raise DamagedError(f"the sketch's {name} are not ones that it could have written")
