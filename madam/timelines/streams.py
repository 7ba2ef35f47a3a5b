"""The streams that a group of detectors share in one period: how each detector sees them, and their spectra."""

import functools
import hashlib
from dataclasses import dataclass, field

import numpy as np

from madam.noise.draws import gaussians, stream_keys
from madam.parallel.team import Team

LEVEL_POWER = 1e4  # of the white noise; the baselines' levels take a stream's mean, and a freer one would slow CG


@dataclass(frozen=True, eq=False)
class Streams:
    """This rank's part. Other ranks may have other detectors of the group."""

    group: str
    start: int  # samples
    stop: int
    origin: int  # the period's first sample along the timeline of the first rank that has it
    rows: np.ndarray  # rising
    couplings: np.ndarray  # (rows, streams), of a weighted rms of 1 over the group
    weight: float = 1.0  # Σ C⁻¹ of one sample, over the group
    cycles: np.ndarray = field(default_factory=lambda: np.ones(1))  # per sample, rising
    powers: np.ndarray = field(default_factory=lambda: np.ones((0, 1)))  # (streams, cycles), as a sample's variance
    team: Team | None = None  # the ranks that have the group, if there are several

    @property
    def count(self) -> int:
        return self.couplings.shape[1]

    @functools.cached_property
    def padded(self) -> int:
        """A stream runs on past the period's end, to a length that transforms quickly."""
        from scipy.fft import next_fast_len

        return int(next_fast_len(self.stop - self.start, real=True))

    @property
    def is_owned(self) -> bool:
        return self.team is None or self.team.rank == 0

    def total(self, values: np.ndarray) -> np.ndarray:
        """Collective: the sum over the group's ranks."""
        return values if self.team is None else self.team.sum(values)

    def coupling_of(self, rows: np.ndarray) -> np.ndarray:
        """(rows, streams); zero for those of other groups."""
        places = np.minimum(self.rows.searchsorted(rows), self.rows.size - 1)
        return self.couplings[places] * (self.rows[places] == rows)[:, None]

    def mode_powers(self) -> np.ndarray:
        """(streams, padded): the variance of each cosine mode."""
        cycles = np.log(np.maximum(np.arange(self.padded), 1) / (2 * self.padded))
        powers = np.exp([np.interp(cycles, np.log(self.cycles), np.log(each)) for each in self.powers])
        powers[:, 0] = np.minimum(powers[:, 0], LEVEL_POWER / self.weight)
        return powers

    def draw(self, seed: int, number: int) -> np.ndarray:
        """(streams, samples)"""
        from scipy.fft import idct

        group = hashlib.sha256(self.group.encode(errors="surrogatepass")).digest()
        key = stream_keys((seed, number, int.from_bytes(group[:16]), self.origin))[0]
        modes = gaussians(key, 0, self.count * self.padded)[: self.count * self.padded].reshape(self.count, -1)
        return idct(modes * np.sqrt(self.mode_powers()), norm="ortho")[:, : self.stop - self.start]
