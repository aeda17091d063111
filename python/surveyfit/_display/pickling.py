"""A result's state for pickling, without the columns of its design that it did not use."""

import io
import pickle
from collections.abc import Collection
from types import FunctionType
from typing import Any

import numpy as np
import polars as pl

from surveyfit._frozen import Frozen

Packed = tuple[bytes, list[Any]]
"""The structure, and the parts that are left to the caller's own pickler."""

# The caller's pickler can share these between results, and may know how to send a function.
_PARTS = (np.ndarray, pl.Series, pl.DataFrame, pl.Expr, FunctionType)


def pack(owner: Frozen, columns: Collection[str], nested: type) -> Packed:
    """Designs lie deep in a result, so they are narrowed as a pickler meets them.

    Other instances of `nested` choose their own columns.
    """
    parts: list[Any] = []

    class Packer(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if item is owner:
                return -1
            if not isinstance(item, (*_PARTS, nested)):
                return None
            parts.append(item)
            return len(parts) - 1

        def reducer_override(self, item: Any) -> Any:
            if not isinstance(item, Frozen):
                return NotImplemented
            return item._keeping(columns).__reduce_ex__(pickle.HIGHEST_PROTOCOL)

    structure = io.BytesIO()
    Packer(structure, pickle.HIGHEST_PROTOCOL).dump(vars(owner))
    return structure.getvalue(), parts


def unpack(owner: Frozen, packed: Packed) -> None:
    structure, parts = packed

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return owner if place < 0 else parts[place]

    vars(owner).update(Unpacker(io.BytesIO(structure)).load())
