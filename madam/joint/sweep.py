"""Products with X = [F T G], a tile at a time. Detectors share T and c, so X x is one product of matrices."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from madam.destripe.pointing_matrix.packed import Packing
from madam.joint import tile_products
from madam.joint.design import Design, Extras
from madam.joint.tile_products import ROW_BLOCK, padded
from madam.joint.windows import Batch, Tile, Window
from madam.kernels import buffers


class Given(NamedTuple):
    """x"""

    vector: np.ndarray
    extras: Extras


class Sums(NamedTuple):
    """To add a product with Xᵀ to."""

    vector: np.ndarray  # for the baselines
    extras: Extras


class _BatchProducts:
    """With X, for one batch of one window. Tiles have the precision `dtype`."""

    def __init__(self, design: Design, window: Window, batch: Batch, dtype: np.dtype) -> None:
        self._design = design
        self._window = window
        self._batch = batch
        self._dtype = dtype
        self._columns = window.columns.astype(dtype, copy=False)
        self._shared = sum(each.shared_size for each in design.families)
        self.rows = padded(batch.rows.size, ROW_BLOCK)

    def _families(self, extras: Extras) -> Iterator[tuple[np.ndarray, int, slice, slice]]:
        """For each: its amplitudes (all rows, columns) here, how many are shared, and its columns' places."""
        design = self._design
        for family, values, segment, places in zip(
            design.families, extras.templates, self._window.segments, design.column_places, strict=True
        ):
            yield values[:, segment], family.shared_size, places.shared, places.own

    def _streams(self, extras: Extras) -> Iterator[tuple[np.ndarray, slice]]:
        """For each group: its values (streams, samples) here, and their places among the couplings."""
        window = self._window
        first = 0
        for k in self._batch.streams:
            streams = self._design.streams[k]
            yield (
                extras.streams[k][:, window.start - streams.start : window.stop - streams.start],
                slice(first, first + streams.count),
            )
            first += streams.count

    def take(self, given: Given) -> None:
        """Before `make`."""
        batch = self._batch
        self._vector = given.vector
        self._amounts = np.zeros((self.rows, self._shared + batch.couplings.shape[1]), self._dtype)
        self._own_amounts = np.empty(batch.own_columns.shape[:2], self._dtype)
        amounts = self._amounts[: batch.rows.size]
        for values, count, shared, own in self._families(given.extras):
            amounts[:, shared] = values[batch.rows, :count]
            self._own_amounts[own] = values[batch.rows, count:].T
        amounts[:, self._shared :] = batch.couplings
        for values, own in self._streams(given.extras):
            self._columns[self._shared :][own, : values.shape[1]] = values

    def make(self, tile: Tile, out: np.ndarray) -> None:
        """out = X x"""
        tile_products.combine(self._amounts, self._columns, tile.first, out)
        tile_products.add_own(self._own_amounts, self._batch.own_columns, tile.first, out)
        tile_products.add_baselines(self._vector, tile.positions, tile.edges, out)

    def weigh(self, tile: Tile, values: np.ndarray) -> None:
        batch = self._batch
        tile_products.weigh(batch.used, batch.places, tile.first, batch.weights.astype(self._dtype), values)

    def begin_sums(self) -> None:
        batch = self._batch
        self._of_shared = np.zeros((self.rows, padded(self._shared, ROW_BLOCK)))
        self._of_own = np.zeros(batch.own_columns.shape[:2])
        self._of_streams: list[np.ndarray] = []
        self._couplings = np.zeros((padded(batch.couplings.shape[1], 2), batch.rows.size), self._dtype)
        self._couplings[: batch.couplings.shape[1]] = batch.couplings.T

    def add(self, tile: Tile, values: np.ndarray, sums: Sums) -> None:
        """sums += Xᵀ values, but for what waits for `end_sums`."""
        tile_products.sum_baselines(values, tile.positions, tile.edges, sums.vector)
        tile_products.project(values, self._columns, tile.first, self._of_shared)
        tile_products.sum_own(values, self._batch.own_columns, tile.first, self._of_own)
        if self._batch.streams:
            self._of_streams.append(np.empty((len(self._couplings), tile.size), self._dtype))
            tile_products.combine(self._couplings, values, 0, self._of_streams[-1])

    def end_sums(self, sums: Sums) -> None:
        rows = self._batch.rows
        for values, count, shared, own in self._families(sums.extras):
            values[rows, :count] += self._of_shared[: rows.size, shared]
            values[rows, count:] += self._of_own[own].T
        for values, own in self._streams(sums.extras):
            values += np.hstack([each[own] for each in self._of_streams])[:, : values.shape[1]]


class Sweep:
    """One worker's windows."""

    def __init__(self, design: Design, windows: Sequence[Window], packing: Packing) -> None:
        self._design = design
        self._batches = [(window, batch) for window in windows for batch in window.batches]
        self._packing = packing
        sizes = (padded(batch.rows.size, ROW_BLOCK) * batch.tiles[0].size for _, batch in self._batches)
        self._room = buffers.zeros(max(sizes, default=0))

    def _scatter(self, tile: Tile, values: np.ndarray, sky: np.ndarray) -> None:
        for words, blocks in tile.runs:
            self._packing.scatter(words, blocks, values.reshape(-1), sky)
        for each in tile.general:
            each.scatter(values.reshape(-1), sky)

    def _gather(self, tile: Tile, sky: np.ndarray, values: np.ndarray) -> None:
        for words, blocks in tile.runs:
            self._packing.gather(words, blocks, sky, values.reshape(-1))
        for each in tile.general:
            each.gather(sky, values.reshape(-1))

    def run(self, given: Given | None, binned: np.ndarray | None, sky: np.ndarray | None, sums: Sums | None) -> None:
        """binned += PᵀC⁻¹X x, and sums += XᵀC⁻¹(X x − P sky). Each may be None."""
        vectors = given or sums
        assert vectors
        dtype = vectors.vector.dtype
        for window, batch in self._batches:
            products = _BatchProducts(self._design, window, batch, dtype)
            if given:
                products.take(given)
            if sums:
                products.begin_sums()

            for tile in batch.tiles:
                values = self._room.view(dtype)[: products.rows * tile.size].reshape(products.rows, -1)
                if given:
                    products.make(tile, values)
                else:
                    buffers.clear(values)
                if binned is not None:
                    self._scatter(tile, values, binned)
                if given and sums:
                    products.weigh(tile, values)
                if sky is not None:
                    self._gather(tile, sky, values)
                if sums:
                    products.add(tile, values, sums)
            if sums:
                products.end_sums(sums)
