"""Passes on a Dask cluster, whose workers read their own batches and send back summaries."""

import io
import pickle
import sys
import warnings
import weakref
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import polars as pl

from surveyfit._data.batches import Source
from surveyfit._errors import SurveyError, first_line
from surveyfit._files.parts import Part, Work
from surveyfit._files.shard import reading
from surveyfit._files.stacking import Member
from surveyfit._files.stamps import UnprovenCopyError

# Enough to keep workers busy, and few enough that waiting results take little memory.
_TASKS_PER_THREAD = 3
# Smaller arrays cost less to send with each task than Dask takes to track them.
_SHARED_FROM_LENGTH = 1_000
_ALIKE = ("surveyfit", "polars")


class Cluster:
    """Large tables and the shards go to the workers once, as futures that tasks depend on."""

    def __init__(self, client: Any, members: list[Member]) -> None:
        self._client, self._members = client, members
        self._shared: dict[int, Any] = {}
        """The future for each object that is alive, by its id."""
        self._member_futures: dict[int, Any] = {}
        self._proven: set[int] = set()
        for member in members:
            if member.shard.stamp is not None:
                member.shard.stamp.may_be_copy = True

    def run(self, work: Work, parts: list[Part]) -> Iterator[Any]:
        """Dask repeats the tasks of a worker that dies. Results come in the parts' order."""
        waiting: deque[tuple[Part, Any]] = deque()
        try:
            with self._plain_errors():
                ahead = _TASKS_PER_THREAD * max(sum(self._client.nthreads().values()), 1)
                packed, tables = _pack_apart(work)
                futures = [self._share(table) for table in tables]
                for part in parts:
                    waiting.append((part, self._submit(part, packed, futures)))
                    if len(waiting) >= ahead:
                        yield self._next_result(waiting, packed, futures)
                while waiting:
                    yield self._next_result(waiting, packed, futures)
        finally:
            # After an error, or if the caller has seen enough.
            if waiting and self._client.status == "running":
                self._client.cancel([future for _, future in waiting])

    def _submit(self, part: Part, work: bytes, tables: list[Any]) -> Any:
        if part.member not in self._member_futures:
            member = self._members[part.member]
            self._member_futures[part.member] = self._send(member.shard.origin, member)
        member_future = self._member_futures[part.member]
        return self._client.submit(
            _run_part, part, work, member=member_future, tables=tables, pure=False
        )

    def _next_result(self, waiting: deque[tuple[Part, Any]], work: bytes, tables: list[Any]) -> Any:
        part, future = waiting.popleft()
        if (packed := future.result()) is None:
            self._prove(part.member)
            packed = self._submit(part, work, tables).result()
        return pickle.loads(packed)

    def _prove(self, member: int) -> None:
        """Send the shard again, with the digest by which a worker can know its copy."""
        shard = self._members[member].shard
        if member not in self._proven and shard.stamp is not None:
            with reading(shard.origin):
                shard.stamp.take_digest()
            self._proven.add(member)
            del self._member_futures[member]

    def _share(self, table: object) -> Any:
        if id(table) not in self._shared:
            self._shared[id(table)] = self._send("a table of the design", table)
            weakref.finalize(table, self._shared.pop, id(table), None)
        return self._shared[id(table)]

    def _send(self, what: str, value: object) -> Any:
        """As a task, since scattered data would be lost with its worker."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(_unpack, what, _pack(value), pure=False)

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        from distributed import KilledWorker

        closed = SurveyError(
            "The scan's Dask client is closed, or has lost its scheduler. Scan again with an open "
            "client, or with none."
        )
        if self._client.status != "running":
            raise closed
        try:
            yield
        except KilledWorker:
            raise SurveyError(
                "Several Dask workers died on one batch. Lower batch_rows, or add memory."
            ) from None
        except (CancelledError, ConnectionError, TimeoutError):
            raise closed from None
        except (ImportError, AttributeError, pickle.UnpicklingError) as error:
            raise SurveyError(
                f"A Dask worker could not run its task ({first_line(error)}). Install the same "
                f"versions on every worker as here: {_versions()}."
            ) from error
        except Exception:
            if self._client.status != "running":
                raise closed from None
            raise


def _versions() -> str:
    return ", ".join(f"{name} {sys.modules[name].__version__}" for name in _ALIKE)


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, tables: list[object] | None) -> None:
        super().__init__(file, protocol=4)
        self._tables = tables

    def reducer_override(self, item: object) -> Any:
        """A worker is told its own part, so the list of all the files stays behind."""
        return (type(None), ()) if isinstance(item, Source) else NotImplemented

    def persistent_id(self, item: object) -> int | None:
        if self._tables is None or _length(item) < _SHARED_FROM_LENGTH:
            return None
        with suppress(StopIteration):
            return next(k for k, table in enumerate(self._tables) if table is item)
        self._tables.append(item)
        return len(self._tables) - 1


def _length(item: object) -> int:
    if isinstance(item, np.ndarray):
        return item.size
    return len(item) if isinstance(item, pl.Series | pl.DataFrame) else 0


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, tables: list[object]) -> None:
        super().__init__(file)
        self._tables = tables

    def persistent_load(self, place: int) -> object:
        table = self._tables[place]
        # Dask's own transport can leave arrays misaligned, which the kernels refuse.
        return np.require(table, requirements="A") if isinstance(table, np.ndarray) else table


def _pack(value: object, tables: list[object] | None = None) -> bytes:
    packed = io.BytesIO()
    packed.write(f"{_versions()}\n".encode())
    _Packer(packed, tables).dump(value)
    return packed.getvalue()


def _pack_apart(value: object) -> tuple[bytes, list[object]]:
    """With its large tables left out."""
    tables: list[object] = []
    return _pack(value, tables), tables


def _unpack(what: str, packed: bytes, tables: list[object] | None = None) -> Any:
    stream = io.BytesIO(packed)
    if (versions := stream.readline().decode().strip()) != _versions():
        raise SurveyError(
            f"A Dask worker has {_versions()}, so it cannot take {what} from a client with "
            f"{versions}. Install the same versions on both."
        )
    return _Unpacker(stream, tables or []).load()


def _run_part(part: Part, work: bytes, member: Member, tables: list[object]) -> bytes | None:
    """None if this worker's copy of the file needs a digest to be checked against."""
    try:
        return pickle.dumps(_unpack("a task", work, tables).run(member, part), protocol=4)
    except UnprovenCopyError:
        return None
