"""Results that take a pass over the rows, planned first so that several can share one.

    count, largest = summing(len, column), folding(max, pl.Series.max, column)
    share_pass(count, largest)
    count.result()

For rows in memory there is no pass to share, and `result` just calls the function.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

from surveyfit._data.batches import by_batch, lazy_columns

T = TypeVar("T")

_UNKNOWN: Any = object()


class Plan(Generic[T]):
    """A function of other plans' results."""

    def __init__(self, function: Callable[..., T], *needs: "Plan[Any]") -> None:
        self._function, self._needs = function, needs
        self._result: T = _UNKNOWN

    def result(self) -> T:
        if self._result is _UNKNOWN:
            share_pass(self)
            self._result = self._function(*(each.result() for each in self._needs))
        return self._result

    def _waiting(self) -> Iterator["_Fold[Any]"]:
        if self._result is _UNKNOWN:
            for each in self._needs:
                yield from each._waiting()


class _Fold(Plan[T]):
    """A summary of each batch, merged in order."""

    def __init__(
        self, merge: Callable[[T, Any], T], start: T, summarise: Callable[..., Any], *arguments: Any
    ) -> None:
        super().__init__(summarise)
        self.summarise, self.arguments, self.start = summarise, arguments, start
        self._merge, self._is_streamed = merge, bool(lazy_columns(arguments))

    def result(self) -> T:
        share_pass(self)
        if self._result is _UNKNOWN:
            self._result = self.merged(self.start, self.summarise(*self.arguments))
        return self._result

    def merged(self, total: T, part: Any) -> T:
        return part if total is _UNKNOWN else self._merge(total, part)

    def _waiting(self) -> Iterator["_Fold[Any]"]:
        if self._is_streamed and self._result is _UNKNOWN:
            yield self


def known(value: T) -> Plan[T]:
    return Plan(lambda: value)


def folding(
    merge: Callable[[T, Any], T],
    summarise: Callable[..., Any],
    *arguments: Any,
    start: T = _UNKNOWN,
) -> Plan[T]:
    """Without a `start`, the first batch's summary is one."""
    return _Fold(merge, start, summarise, *arguments)


def summing(summarise: Callable[..., T], *arguments: Any) -> Plan[T]:
    return folding(operator.add, summarise, *arguments)


def collecting(summarise: Callable[..., T], *arguments: Any) -> Plan[list[T]]:
    return folding(_appended, summarise, *arguments, start=[])


def _appended(parts: list[T], part: T) -> list[T]:
    parts.append(part)
    return parts


def all_of(plans: Iterable[Plan[T]]) -> Plan[list[T]]:
    return Plan(lambda *results: list(results), *plans)


def share_pass(*plans: Plan[Any]) -> None:
    folds = list(dict.fromkeys(fold for plan in plans for fold in plan._waiting()))
    if not folds:
        return
    totals = [fold.start for fold in folds]
    for parts in by_batch(_summarise_all, [(fold.summarise, fold.arguments) for fold in folds]):
        totals = [fold.merged(*pair) for fold, *pair in zip(folds, totals, parts, strict=True)]
    for fold, total in zip(folds, totals, strict=True):
        fold._result = total


def _summarise_all(calls: Sequence[tuple[Callable[..., Any], Sequence[Any]]]) -> list[Any]:
    return [function(*arguments) for function, arguments in calls]
