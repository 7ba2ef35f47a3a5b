"""What a format gives: a `Description`, and raw reads within one observation. docs/architecture.md has an example.

A format applies no flag, finds no gap and makes no pixel. `Timelines` does all of that, once for all formats.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from madam.noise.spectra import Spectrum
from madam.pointing.frames import Quaternion
from madam.pointing.satellite import Attitude

ANY_BIT = -1


@dataclass(frozen=True)
class Noise:
    """A detector's noise, from the sample `start` until the next model starts. That must be a period's first."""

    sigma: float  # white noise per sample; infinite where the detector is to be skipped
    spectrum: Spectrum | None = None  # the correlated part; needed only by the prior
    start: int = 0


@dataclass(frozen=True)
class Detector:
    """It measures I + efficiency (Q cos 2χ + U sin 2χ), with χ = psi + angle + 2 × (the plate's angle).

    A `demodulated` one has a mount, and measures no I. Its χ is `angle` from the Q axis of `Dataset.stokes_boresight`.
    """

    name: str
    noise: tuple[Noise, ...]  # in time order, the first from sample 0
    angle: float = 0.0  # degrees
    efficiency: float = 1.0  # 0 without polarisation; a negative one turns the detector by exactly 90°
    mount: Quaternion | None = None  # from its frame to the attitude's or the boresight's, `angle` included
    sight: str = ""  # equal for detectors whose pointing is read from the same place; empty where unknown
    horn: str = ""  # equal for the detectors of one horn; by default, their names decide
    demodulated: bool = False
    properties: tuple[tuple[str, str], ...] = ()  # the focal plane's values in the settings' `plane_columns`


@dataclass(frozen=True)
class Observation:
    """Samples that follow each other, of the same detectors: as a rule, one file or one set of files."""

    samples: int
    detectors: Sequence[Detector]  # give the same list again where nothing has changed
    start_time: float | None = None  # seconds, on any clock; None if it follows the last without a gap
    period_starts: Sequence[int] | np.ndarray = (0,)  # without 0, the last period goes on
    name: str = ""  # for messages


@dataclass(frozen=True)
class AttitudeTable:
    """Quaternions at even steps in time, which turn the satellite's axes into the sky's."""

    name: str
    rows: int
    step: float  # seconds
    first_time: float  # of row 0, counted from the first sample
    read: Callable[[int, int], np.ndarray]  # first and last row -> unit quaternions (n, 4)
    periods: np.ndarray | None = None  # (n, 2) start and end times, if it has pointing periods of its own


@dataclass(frozen=True)
class Description:
    fsample: float
    observations: Sequence[Observation]  # in time order
    components: Mapping[str, float]  # weights by name, of all that the run may ask for
    nnz: int  # map components: 1 or 3; 2 if all detectors are demodulated; any with `Pixels.weights`
    attitude: AttitudeTable | Attitude | None = None  # then each detector has a mount, and no pointing is read
    frame: str = ""  # of the pointing: "E", "G", "C", or empty where unknown
    iau_angles: bool = False  # psi, the detectors' angles and the plate turn the other way; maps are still COSMO
    iau_maps: bool = False  # U is to have IAU's sign
    unit: str = ""  # of the signal; empty where unknown
    relative_weights: bool = False  # the detectors' sigmas are right only up to a common factor
    has_directions: bool = True  # otherwise its pointing is `Pixels`
    auxiliary: Mapping[str, bool] = field(default_factory=dict)  # those in use; True if all detectors share it
    velocity_frame: str = ""  # of `Dataset.velocity`; empty if it has none
    date_of_zero: float | None = None  # the MJD at which its time stamps read 0, if they are dates
    observer: str = ""  # as the key, if the format implies one
    shared: bool = True  # every rank can read every sample; otherwise these are this rank's own
    least_good: float = 0.0  # a detector's period with a smaller fraction of good samples is dropped
    files: frozenset[str] = frozenset()  # which no output may replace; may be empty on ranks other than 0
    held_bytes: int = 0  # what one rank's reading holds beside the samples that it hands out
    summary: Mapping[str, object] = field(default_factory=dict)  # plain values that say what the input was
    notes: Sequence[str] = ()  # what was decided for the user
    warnings: Sequence[str] = ()


class Flags(NamedTuple):
    """A sample is bad where its value has a bit of the mask."""

    values: np.ndarray  # (n,) integers; with ANY_BIT, any numbers
    mask: int = ANY_BIT


class Signal(NamedTuple):
    values: np.ndarray  # (n,); NaN and ±inf are flags too
    flags: Sequence[Flags] = ()


class Angles(NamedTuple):
    """Radians, as contiguous float64 (n,). NaN or a huge value is a flag."""

    theta: np.ndarray
    phi: np.ndarray
    psi: np.ndarray | None  # needed with polarisation
    origin: object = ""  # named in a message about bad angles
    flags: Sequence[Flags] = ()


class Pixels(NamedTuple):
    """NESTED, with −1 as a flag. With polarisation, give `psi` or `weights`."""

    pixels: np.ndarray
    nside: int
    psi: np.ndarray | None = None
    weights: np.ndarray | None = None  # (n, any): y = weights · map. All zero is a flag.
    flags: Sequence[Flags] = ()


class UniformPlate(NamedTuple):
    """A half-wave plate that is at `first_turns` at the observation's first sample."""

    turns_per_sample: float
    first_turns: float = 0.0


class Dataset(ABC):
    """Reads are of the samples start..stop of one observation, and come from several threads.

    `detector` counts in the observation's own list. What a read returns is never changed.
    """

    description: Description

    @abstractmethod
    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal: ...

    def pointing(self, observation: int, detector: int, start: int, stop: int) -> Angles | Pixels:
        raise NotImplementedError("needed for detectors without a mount")

    def boresight(self, observation: int, start: int, stop: int) -> np.ndarray:
        """Quaternions (n, 4). One that is no rotation, such as NaN or zero, is a flag."""
        raise NotImplementedError("needed for detectors with a mount, unless there is an attitude")

    def stokes_boresight(self, observation: int, start: int, stop: int) -> np.ndarray | None:
        """The boresight in the frame whose Q and U demodulated detectors hold; None if that is its own."""
        return None

    def common_flags(self, observation: int, start: int, stop: int) -> Sequence[Flags]:
        """Those of all detectors."""
        return ()

    def plate(self, observation: int, start: int, stop: int) -> np.ndarray | UniformPlate | None:
        """The half-wave plate's angle in radians, if there is one."""
        return None

    def auxiliary(self, observation: int, name: str, detector: int, start: int, stop: int) -> np.ndarray:
        """A timeline for templates; the azimuth is in radians. NaN in a shared one flags all detectors."""
        raise NotImplementedError("needed for those that the description names")

    def velocity(self, observation: int, samples: np.ndarray) -> np.ndarray:
        """(n, 3) in km/s, around the Sun, at some rising samples that lie close together."""
        raise NotImplementedError("needed if the description has a velocity_frame")

    def time_stamps(self, observation: int, start: int, stop: int) -> np.ndarray | None:
        """In seconds, if the samples have any. A jump ends the period and the prior."""
        return None

    def manoeuvring(self, observation: int, start: int, stop: int) -> np.ndarray | None:
        """bool (n,), if periods start with a manoeuvre. Half-rings then halve what follows it."""
        return None

    def signal_file(self, observation: int, detector: int) -> str | None:
        """The file that `write_tod` names its output after."""
        return None

    def in_memory(self, observation: int, detector: int, component: str) -> np.ndarray | None:
        """The caller's own array (samples,), if there is one. `write_tod` then changes that instead."""
        return None
