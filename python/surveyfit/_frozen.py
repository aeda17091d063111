"""A base for objects that do not change once made."""

from collections.abc import Collection
from typing import Any, Self


class Frozen:
    """Public attributes cannot be set; the package changes private ones only on a fresh copy."""

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"{type(self).__name__} is immutable; cannot set {name!r}.")
        object.__setattr__(self, name, value)

    def _with(self, **changes: Any) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed

    def __copy__(self) -> Self:
        return self._with()

    def _keeping(self, columns: Collection[str]) -> Self:
        """Without the other columns of any data that it holds."""
        return self
