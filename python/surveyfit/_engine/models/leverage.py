"""How many PSUs a model's estimates rest on.

In a weighted linear model with Gram matrix A, the combination c'β has the information c'A⁻¹c, of
which PSU g supplies c'A⁻¹AᵍA⁻¹c. Kish's effective number of those shares counts the PSUs behind the
estimate. It looks only at the columns and the weights, so it serves for every model. The scores
could not show it: they sum to zero within a PSU that alone identifies a coefficient.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from surveyfit import _core, _kernels
from surveyfit._data.batches import HoldsLazy, MaybeLazy, by_batch, map_batches, plain
from surveyfit._data.coding import encode
from surveyfit._data.rows import count_rows, every_nth, row_numbers
from surveyfit._data.terms import KernelMatrix
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.concentration import ENOUGH_PSUS
from surveyfit._design.psus import CERTAIN, Psus
from surveyfit._types import Flags, Floats, Indices, Integers, Rows

# The first screening sample. It has 20 rows from a level that is half of the average size, and
# a false alarm costs only a second look.
_ROWS_PER_COLUMN = 40
_MOST_SCREENED_ROWS = 50_000
_NUMBERS_AT_ONCE = 1 << 20
_MOST_DENSE_ROWS = 400
# Their shares are held for every notable PSU, which may be tens of thousands of single rows.
_COMBINATIONS_AT_ONCE = 100
# PSUs with smaller shares add at most this to the sum of squared shares, which matters from 1/8.
_SMALL_SHARE = 0.02
# Smaller eigenvalues of a Gram matrix with a unit diagonal are rounding.
_SINGULAR = 1e-10
# Of a share, after whitening by so ill-conditioned a matrix.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Leverage:
    """The directions in which single PSUs hold a notable share of a model's information."""

    whitening: Floats
    """A square root of A⁻¹."""
    directions: Floats
    """Orthonormal within each PSU, in rows."""
    shares: Floats
    starts: Integers
    """Each PSU's first direction."""

    @staticmethod
    def of(
        sample: AnalysisRows, matrix: KernelMatrix, weights: MaybeLazy[Floats], gradients: Floats
    ) -> "Leverage | None":
        """None if enough PSUs stand behind all the coefficients, whose `gradients` are by
        coefficient and column."""
        data = _Rows(matrix, sample.weighted, weights, Psus.of(sample.design))
        # In a scan, one batch usually shows that there are enough.
        suspects = next(s for s in by_batch(_screen, data, gradients) if s is not None)
        if suspects.any() and (step := count_rows(data.rows) // _MOST_SCREENED_ROWS) > 1:
            # A larger sample, from every batch, clears small levels and files sorted by a factor.
            larger = replace(data, rows=map_batches(every_nth, data.rows, step))
            suspects[suspects] = _suspects(larger, gradients[suspects])
        if not suspects.any():
            return None
        whitening = data.whitening()[0]
        heavy = data.thin(whitening, gradients[suspects])[1]
        if len(heavy) == 0:
            return None
        values, vectors = zip(*data.spectra(whitening, heavy), strict=True)
        starts = np.cumsum([0, *map(len, values)])[:-1]
        return Leverage(whitening, np.vstack(vectors), np.concatenate(values), starts)

    def behind(self, gradients: Floats) -> tuple[Floats, Flags]:
        """The effective PSUs behind some combinations, and whether most of each one's information
        is in directions that a single PSU alone identifies. `gradients` are by linear predictor,
        combination and column."""
        psus, alone = [], []
        count = gradients.shape[1] * len(self.directions) // _NUMBERS_AT_ONCE + 1
        for tile in np.array_split(gradients, count, axis=1):
            whitened = tile @ self.whitening
            totals = (whitened**2).sum(axis=(0, 2))
            shares = ((whitened @ self.directions.T) ** 2).sum(axis=0) * self.shares
            with np.errstate(divide="ignore", invalid="ignore"):
                shares /= totals[:, None]
                psus.append(1 / (np.add.reduceat(shares, self.starts, axis=1) ** 2).sum(axis=1))
            alone.append(shares[:, self.shares > 1 - _ROUNDING].sum(axis=1) > 0.5)
        # Whether a whole model lies in one PSU is for its domain to say, which needs no guess.
        is_whole = (
            len(self.starts) == 1 and self.shares.sum() > len(self.whitening) - 10 * _ROUNDING
        )
        return np.concatenate(psus), np.concatenate(alone) & (not is_whole)


@dataclass(frozen=True)
class _Rows(HoldsLazy, lazy=("rows", "weights", "matrix", "psus")):
    matrix: KernelMatrix
    rows: MaybeLazy[Rows]
    weights: MaybeLazy[Floats]
    psus: Psus

    def gram(self) -> Floats:
        weighted = map_batches(_core.term_scores, self.matrix, self.rows, self.weights)
        return _kernels.gram(weighted)

    def whitening(self) -> tuple[Floats, Flags]:
        """With the directions that these rows do not determine."""
        gram = self.gram()
        roots = np.sqrt(np.abs(np.diag(gram)))
        roots[roots == 0] = roots.max() or 1.0
        values, vectors = np.linalg.eigh(gram / np.outer(roots, roots))
        return vectors / np.sqrt(np.maximum(values, _SINGULAR)) / roots[:, None], values < _SINGULAR

    def thin(self, whitening: Floats, gradients: Floats) -> tuple[Flags, Integers]:
        """Which combinations rest on few PSUs, and the PSUs with a notable share of those."""
        thin, heavy = [], []
        for some in np.array_split(gradients, len(gradients) // _COMBINATIONS_AT_ONCE + 1):
            psus, shares = self._shares(whitening, some)
            thin.append(np.einsum("ij,ij->j", shares, shares) * ENOUGH_PSUS > 1)
            heavy.append(psus[(shares[:, thin[-1]] > _SMALL_SHARE).any(axis=1)])
        return np.concatenate(thin), np.unique(np.concatenate(heavy))

    def _shares(self, whitening: Floats, gradients: Floats) -> tuple[Integers, Floats]:
        """Some PSUs, and their shares of each combination's information. Others' are negligible."""
        whitened = gradients @ whitening
        lengths = np.linalg.norm(whitened, axis=1)
        mapping = whitening @ whitened.T / np.where(lengths > 0, lengths, np.inf)
        parts = [part for batch in by_batch(_Rows._shares_by_tile, self, mapping) for part in batch]
        return (
            parts[0] if len(parts) == 1 else _sums(*map(np.concatenate, zip(*parts, strict=True)))
        )

    def spectra(self, whitening: Floats, heavy: Integers) -> Iterator[tuple[Floats, Floats]]:
        """For each of some PSUs, the notable eigenvalues and eigenvectors of its share of A."""
        roots: dict[int, list[Floats]] = {}
        for batch in by_batch(_Rows._roots, self, heavy):
            for psu, root in batch:
                roots.setdefault(psu, []).append(root)
        for each in roots.values():
            _, lengths, vectors = np.linalg.svd(np.vstack(each) @ whitening, full_matrices=False)
            count = max(1, np.count_nonzero(lengths**2 > _SMALL_SHARE))
            yield lengths[:count] ** 2, vectors[:count]

    def _tiles(self, width: int) -> list[Indices]:
        rows = row_numbers(plain(self.rows))
        width = max(width, len(self.psus.supplied.columns) if self.psus.supplied else 0)
        return np.array_split(rows, len(rows) * width // _NUMBERS_AT_ONCE + 1) if len(rows) else []

    def _shares_by_tile(self, mapping: Floats) -> list[tuple[Integers, Floats]]:
        parts = []
        for rows in self._tiles(mapping.shape[1]):
            shares = _core.term_scores(self.matrix, rows, None).row_values(mapping)
            shares *= shares
            shares *= plain(self.weights).take(rows)[:, None]
            psus, sums = _sums(self.psus.of_rows(rows), shares)
            # Even over a thousand tiles, what is dropped here stays below a small share.
            kept = (psus != CERTAIN) & _any_in_row(sums > _SMALL_SHARE / 1_000)
            parts.append((psus[kept], sums.compress(kept, axis=0)))
        return parts

    def _roots(self, heavy: Integers) -> list[tuple[int, Floats]]:
        """For each of those PSUs in a batch, a few rows with the same Gram matrix as its own."""
        tiles = self._tiles(1)
        if not tiles:
            return []
        psus = np.concatenate([self.psus.of_rows(rows) for rows in tiles])
        inside = np.isin(psus, heavy)
        rows, psus, roots = row_numbers(plain(self.rows))[inside], psus[inside], []
        for psu in np.unique(psus).tolist():
            own = rows[psus == psu]
            if len(own) <= _MOST_DENSE_ROWS:
                root = self.matrix.dense(own) * np.sqrt(
                    np.maximum(plain(self.weights)[own, None], 0)
                )
            else:
                gram = replace(self, rows=own).gram()
                scales = np.sqrt(np.abs(np.diag(gram)))
                scales[scales == 0] = 1
                values, vectors = np.linalg.eigh(gram / np.outer(scales, scales))
                root = (vectors * np.sqrt(np.maximum(values, 0))).T * scales
            roots.append((psu, root))
        return roots


def _screen(data: _Rows, gradients: Floats) -> Flags | None:
    if (count := count_rows(data.rows)) == 0:
        return None
    size = min(_ROWS_PER_COLUMN * max(gradients.shape[1], 50), _MOST_SCREENED_ROWS)
    rows = every_nth(plain(data.rows), max(count // size, 1))
    return _suspects(replace(data, rows=rows), gradients)


def _suspects(sample: _Rows, gradients: Floats) -> Flags:
    """The coefficients that may rest on few PSUs. If one does, then in an even sample of the rows
    it rests on those same PSUs, or is not determined at all."""
    whitening, undetermined = sample.whitening()
    squares = (gradients @ whitening) ** 2
    unknown = squares[:, undetermined].sum(axis=1) > _SMALL_SHARE * squares.sum(axis=1)
    return np.asarray(unknown | sample.thin(whitening, gradients)[0])


def _any_in_row(flags: Flags) -> Flags:
    """NumPy is slow along short rows, so this goes down the columns."""
    return np.asarray(np.asfortranarray(flags).any(axis=1))


def _sums(psus: Integers, values: Floats) -> tuple[Integers, Floats]:
    """The distinct PSUs, and the sums of their rows."""
    if (psus[1:] > psus[:-1]).all():
        return psus, values
    codes = encode(pl.Series(psus))
    if codes.count == len(psus):
        return psus, values
    buckets = _core.bucket(codes, len(psus))
    # With few rows to a PSU, differences of running sums are far quicker than reduceat.
    running = values.take(buckets.rows, axis=0)
    np.cumsum(running, axis=0, out=running)
    return psus[codes.examples], np.diff(running[buckets.starts[1:] - 1], axis=0, prepend=0)
