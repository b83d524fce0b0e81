"""The further columns T of the destriper's F: richer offset functions and templates.

They are compressed like the constant offsets, into P'WT and into the rest of F'WF. Every method
takes the whole vector of unknowns, and does nothing if there are no such columns.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.binning.data import BinnedData, shown
from mpmap.binning.products import Product, Rows
from mpmap.binning.samples import SamplePointing
from mpmap.model.baselines import Baselines
from mpmap.model.functions import make_templates
from mpmap.options import MapOptions
from mpmap.tod.streams import SampleBlock, read_blocks

_SKY, _OFFSETS = "sky", "offsets"


class Templates:
    """Making them is collective, and reads the data again if there are any."""

    def __init__(self, binned_data: BinnedData, baselines: Baselines, options: MapOptions) -> None:
        self._binned_data, self._baselines = binned_data, baselines
        self.start = baselines.layout.size
        with binned_data.context.progress.stage("pointing"), binned_data.context.comm.together():
            self.families = make_templates(binned_data, baselines, options)
            self.size = int(self.families[-1].bounds[-1]) if self.families else self.start
            self._data = np.zeros(self.size - self.start)
            self.products = self._compress() if self.families else {}

    def _located(self) -> Iterator[tuple[SampleBlock, SamplePointing, dict[str, Rows]]]:
        binned_data = self._binned_data
        for block in shown(
            read_blocks(binned_data.streams), binned_data.streams, binned_data.context
        ):
            pointing = binned_data.locate(block)
            yield (
                block,
                pointing,
                {template.name: template.rows(block) for template in self.families},
            )

    def _compress(self) -> dict[tuple[str, str], Product]:
        widths = {_SKY: self._binned_data.sky.width, _OFFSETS: 1 + self._baselines.linear} | {
            template.name: template.width for template in self.families
        }
        pairs = [
            (left, right)
            for left, right in itertools.combinations_with_replacement(widths, 2)
            if right not in (_SKY, _OFFSETS)
        ]
        terms = defaultdict(list)
        for block, pointing, rows in self._located():
            self._add_sums(block, pointing.signal, rows, self._data)
            samples = np.arange(block.span.start, block.span.stop)
            rows[_OFFSETS] = self._baselines.rows(block.stream, samples)
            rows[_SKY] = Rows(widths[_SKY] * pointing.rows, pointing.weights)
            weight = self._binned_data.streams[block.stream].weight
            for left, right in pairs:
                terms[left, right].append(
                    Product.of(rows[left], rows[right], pointing.good, weight)
                )
        return {
            (a, b): Product.sum(terms.pop((a, b), []), (widths[a], widths[b])) for a, b in pairs
        }

    def _add_sums(
        self, block: SampleBlock, signal: Array, rows: dict[str, Rows], sums: Array
    ) -> None:
        weighted = self._binned_data.streams[block.stream].weight * signal
        for functions in rows.values():
            shifted = Rows(functions.first - np.uint32(self.start), functions.values)
            shifted.add_transposed(weighted, sums)

    def sums_of(self, signals: Sequence[Array] | None) -> Array:
        """T'Wd, of the streams' own signals or of others. Collective."""
        if signals is None or not self.families:
            return self._data
        sums = np.zeros_like(self._data)
        with self._binned_data.context.comm.together():
            for block, pointing, rows in self._located():
                signal = np.where(pointing.good, doubles(signals[block.stream][block.span]), 0.0)
                self._add_sums(block, signal, rows, sums)
        return sums

    def add_to_map(self, amplitudes: Array, maps: Array) -> None:
        for template in self.families:
            self.products[_SKY, template.name].add_to(amplitudes, maps.reshape(-1))

    def subtract_map(self, maps: Array, amplitudes: Array) -> None:
        for template in self.families:
            self.products[_SKY, template.name].add_transposed_to(-maps.reshape(-1), amplitudes)

    def add_gram(self, amplitudes: Array, out: Array) -> None:
        """out += F'WF amplitudes, but for the offsets' own diagonal."""
        for (left, right), product in self.products.items():
            if left != _SKY:
                product.add_to(amplitudes, out)
                if left != right:
                    product.add_transposed_to(amplitudes, out)

    def with_offsets(self, name: str) -> Product:
        """The block of F'WF with the offsets as rows and this family as columns."""
        return self.products[_OFFSETS, name]

    def evaluate(self, amplitudes: Array, block: SampleBlock) -> Array:
        """T amplitudes, at each of a block's samples."""
        terms = (template.rows(block).times(amplitudes) for template in self.families)
        return sum(terms, np.zeros(len(block.samples.signal)))

    def spans(self, stream: int) -> list[slice]:
        """Where all of a stream's unknowns lie."""
        return [self._baselines.layout.span(stream), *(f.span(stream) for f in self.families)]

    def named(self, amplitudes: Array, stream: int) -> dict[str, Array]:
        """A stream's amplitudes by family, without those of baselines that only pad it."""
        count = self._baselines.counts[stream]
        found = {_OFFSETS: amplitudes[self._baselines.layout.span(stream)][:count]}
        for template in self.families:
            values = amplitudes[template.span(stream)]
            found[template.name] = (
                values[: count * template.width] if template.name == "basis" else values
            )
        return found
