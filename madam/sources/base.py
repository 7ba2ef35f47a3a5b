"""What the map-maker asks of any source of samples."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.noise.spectra import Spectrum
from madam.parallel.team import Team
from madam.products.headers import Card

TodWriter = Callable[[int, int, np.ndarray], None]  # detector, first sample, values


@dataclass(frozen=True)
class Noise:
    """A detector's noise, from the period `first_period` until the next model starts."""

    sigma: float  # white noise per sample; infinite where the detector is to be skipped
    spectrum: Spectrum | None = None  # the correlated part; needed only by the prior
    first_period: int = 0


@dataclass(frozen=True)
class Detector:
    name: str
    noise: tuple[Noise, ...]  # in time order, the first from period 0
    horn: str = ""  # equal for the detectors of one horn; empty where unknown


class Pointing(NamedTuple):
    """One detector's pointing over n samples, as C-contiguous, writable arrays that callers leave unchanged.

    With `q` and `u`, y = I + q Q + u U. With `weights`, y = weights · m. With neither, y = I.
    """

    pixels: np.ndarray  # int32 (n,), NESTED; -1 flags the sample, whose weights must still be finite
    q: np.ndarray | None = None  # float32 (n,), at most 1 in size
    u: np.ndarray | None = None
    weights: np.ndarray | None = None  # float64 (n, nnz)

    def opposite(self) -> "Pointing":
        """That of a detector at 90° to this one."""
        return self if self.q is None or self.u is None else self._replace(q=-self.q, u=-self.u)


class Source(ABC):
    """Timelines of equal length, one per detector, read in bounded pieces and from several threads."""

    fsample: float
    nnz: int  # map components: 1 or 3, or any number with `Pointing.weights`
    detectors: Sequence[Detector]
    period_edges: np.ndarray  # int64 (periods + 1,), strictly increasing from 0 to the sample count
    listed_period_edges: np.ndarray | None = None  # with the empty periods too, which start_time counts
    breaks: Sequence[int] = ()  # samples that do not follow the one before in time; the prior stops there
    opposite_pairs: Sequence[tuple[int, int]] = ()  # known to share pixels, with opposite q and u
    shared: bool = True  # every rank can read every sample; otherwise these are this rank's own
    recomputable: bool = False  # pointing is cheap enough to make again at every solver step
    warnings: Sequence[str] = ()  # warnings about the input
    unit: str = ""  # of the signal; empty where unknown
    coordinates: str = ""  # of the pixels: "E", "G", "C", or empty where unknown

    @abstractmethod
    def pointing(self, detector: int, start: int, stop: int, nside: int) -> Pointing:
        """The pointing of samples start..stop, which may cross periods and files."""

    @abstractmethod
    def signal(self, detector: int, start: int, stop: int) -> np.ndarray:
        """float64 (n,), C-contiguous and writable; callers leave it unchanged. NaN or ±inf flags a sample."""

    def times(self, start: int, stop: int) -> np.ndarray:
        """Seconds of samples start..stop, on the clock that `survey` spans refer to."""
        return np.arange(start, stop) / self.fsample

    def with_components(self, names: Sequence[str]) -> "Source":
        """The same pointing with another sum of TOD components: one Monte Carlo realisation."""
        raise InputError("realisation_N needs named TOD components, and this input has none: remove the key.")

    def tod_writer(
        self, team: Team, settings: Settings, span: tuple[int, int], cards: Sequence[Card], published: list[Path]
    ) -> AbstractContextManager[TodWriter]:
        """Collective: somewhere to put the destriped samples of `span`. New files join `published`."""
        raise NotImplementedError("sources without one refuse write_tod when they are opened")

    def describe(self) -> dict[str, object]:
        """Plain values that tell a reader of the run's summary what the input was."""
        return {}

    def input_files(self) -> set[str]:
        """Those that no output may replace."""
        return set()

    def buffer_bytes(self) -> int:
        """Memory that one rank's reading holds beside the samples it hands out."""
        return 0
