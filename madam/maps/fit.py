"""What a solve gives: the part of a signal that is not the sky."""

from dataclasses import dataclass, field, replace

import numpy as np

from madam.destripe.baselines import Amplitudes
from madam.joint.design import FittedExtras
from madam.maps.binning import Binned
from madam.products.record import Record
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


@dataclass(frozen=True)
class Fit:
    timelines: Timelines  # that it is a fit to
    reader: Reader  # of the samples that were fitted; its plan has the model
    amplitudes: Amplitudes | None = None  # None where the signal is only binned
    record: Record = field(default_factory=Record)  # of the solves behind it
    sums: Binned | None = None  # of all the samples on the map's grid, where solving gave them without another pass
    sky: np.ndarray | None = None  # on request: all the fitted components, on the owned destriping submaps
    reuses_equation: bool = False  # of an earlier signal, whose hits and matrices are therefore this one's too
    extras: FittedExtras | None = None  # the templates' amplitudes, and the streams

    def subtract(self, row: int, start: int, signal: np.ndarray) -> np.ndarray:
        """y − F a − T t − G c, for this rank's samples from `start` on. This is the one place where it is formed."""
        if self.amplitudes is None:
            return signal
        grid = self.reader.plan.layout.grid
        first = grid.holding(start)
        last = grid.holding(start + signal.size - 1) + 1
        edges = grid.edges(first, last) - start
        left = self.reader.basis.subtract(signal, edges, self.amplitudes(row, first, last))
        return self.extras.subtract(self.timelines, row, start, left) if self.extras else left

    def cleaned(self) -> Timelines:
        return replace(self.timelines, subtracted=self.subtract)
