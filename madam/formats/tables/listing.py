"""The detectors and files that a simulation file or a `dataset` section lists."""

from dataclasses import dataclass
from pathlib import Path

from madam.config import text, values
from madam.config.keys import AZIMUTH
from madam.formats.fits.headers import split_hdu
from madam.timelines.dataset import ANY_BIT


@dataclass(frozen=True, slots=True)
class FileName:
    path: str
    hdu: str
    columns: tuple[str, ...] = ()  # by name; otherwise by position
    flag_columns: tuple[str, ...] = ()  # by name; otherwise FLAG and FLAGS
    flag_mask: int = ANY_BIT
    good_columns: tuple[str, ...] = ()  # flags in which zero is bad
    has_latitude: bool = False  # `columns` start with a latitude and a longitude, whatever their names

    @classmethod
    def located(cls, directory: str, name: str, folder: Path, working_directory: Path) -> "FileName":
        name, hdu = split_hdu(text.unquote(name))
        name = text.unquote(name)
        path = name if name.startswith(("~", "$")) else Path(directory, name)
        return cls(str(text.locate(path, folder, working_directory)), hdu)


@dataclass(frozen=True)
class DetectorInfo:
    name: str
    where: str
    pointing: str  # the point_ID
    psi_pol: float  # degrees
    polarised: bool
    sigma: float | None
    slope: float | None
    fknee: float | None
    fmin: float | None
    efficiency: float = 1.0
    properties: tuple[tuple[str, str], ...] = ()


def number_or_na(word: str) -> float | None:
    return None if word.lower() in ("na", "n/a", "none") else values.real(word)


@dataclass(frozen=True)
class Satellite:
    file: FileName
    boresight: float  # degrees from the spin axis
    step: float
    start: float
    positions: dict[str, tuple[float, float, float]]  # by point_ID: phi_uv, theta_uv, psi_uv


@dataclass(frozen=True)
class Common:
    """Tables of what all detectors share. A column that is not given has an empty name."""

    files: list[FileName]
    time_column: str
    time_unit: str  # instead of the column's TUNIT
    plate_column: str
    azimuth_column: str
    auxiliary: tuple[str, ...] = ()  # the names of the timelines that the run reads; all but the azimuth are columns'
    fits_plate: bool = False

    @property
    def auxiliary_columns(self) -> dict[str, str]:
        found = {name: self.azimuth_column if name == AZIMUTH else name for name in self.auxiliary}
        return {name: column for name, column in found.items() if column}

    @property
    def names(self) -> set[str]:
        flags = (name for each in self.files[:1] for name in (*each.flag_columns, *each.good_columns))
        return {
            name.upper()
            for name in (self.time_column, self.plate_column, self.azimuth_column, *self.auxiliary, *flags)
            if name
        }


@dataclass
class Listing:
    origin: str
    fsample: float
    components: dict[str, float]  # weights by name
    detectors: list[DetectorInfo]
    pointing_files: dict[str, list[FileName]]
    tod_files: dict[tuple[str, str], list[FileName]]  # by component and detector
    satellite: Satellite | None = None
    files_per_timeline: int | None = None
    angle_unit: str = ""  # for columns without TUNIT
    common: Common | None = None
    frame: str = ""  # instead of the headers'
    iau_angles: bool = False
    checksums: bool = True  # whether to verify them
