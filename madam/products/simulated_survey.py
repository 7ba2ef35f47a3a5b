"""`madam simulate`: a survey written as stand-alone Madam's files, with parameter files ready to run."""

import functools
import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import yaml

from madam.errors import InputError
from madam.parallel.log import size
from madam.parallel.team import Team
from madam.pointing import satellite
from madam.pointing.frames import about, compose
from madam.products import headers
from madam.products.files import NewFile, Target, check_writable, starts_with, write_whole, writing
from madam.simulate import instrument
from madam.simulate.signal import Simulator
from madam.simulate.survey import BORESIGHT, DETECTORS, Survey
from madam.version import VERSION

FORMAT_VERSION = 1
FILE_SAMPLES = 1 << 22
PIECE = 1 << 16
UNMASKED = 0.85  # of the sky
MARK = "# Written by madam simulate"
_CARDS: list[headers.Card] = [
    ("MADAMFMT", "SIMULATED", "Kind of file"),
    ("FMTVERS", FORMAT_VERSION, "Version of the format"),
    ("VERSION", VERSION, ""),
]


def _write_tables(path: Path, cards: Sequence[headers.Card], fill: Callable[[BinaryIO], None]) -> None:
    output = NewFile(Target(path, overwrite=True))
    try:
        with writing(path), open(output.partial, "wb") as file:
            file.write(headers.primary([*_CARDS, *cards]))
            fill(file)
        output.publish()
    finally:
        output.discard()


def _table(
    file: BinaryIO, name: str, columns: Sequence[str], kind: str, unit: str, rows: int, pieces: Iterator[np.ndarray]
) -> None:
    file.write(headers.table(name, np.dtype([(column, kind) for column in columns]), rows, [unit] * len(columns)))
    for piece in pieces:
        file.write(piece.astype(kind).tobytes())
    file.write(bytes(-file.tell() % headers.BLOCK))


def _angles(simulator: Simulator, name: str, start: int, stop: int) -> np.ndarray:
    """(samples, 3) within one period, without psi_pol."""
    survey, (period, first) = simulator.survey, divmod(start, simulator.survey.period_samples)
    times = (first + np.arange(stop - start)) / survey.fsample
    rows = times.astype(int)
    steps = simulator.attitude.read(period, rows[0], rows[-1] + 2)
    a, b, fraction = steps[rows - rows[0]], steps[rows - rows[0] + 1], (times - rows)[:, None]
    angle = np.arccos(np.sum(a * b, axis=1, keepdims=True))
    turned = (np.sin((1 - fraction) * angle) * a + np.sin(fraction * angle) * b) / np.sin(angle)
    plate = about(2, 4 * np.pi * (np.arange(start, stop) * (survey.hwp_hz / survey.fsample) % 1))
    x, y, z, w = compose(turned, satellite.mount(BORESIGHT, *survey.position(name)), plate).T
    near, far = w + 1j * z, y - 1j * x
    return np.column_stack(
        [2 * np.arctan2(abs(far), abs(near)), np.angle(near * far) % (2 * np.pi), np.angle(near * far.conj())]
    )


class _Writer:
    def __init__(self, survey: Survey, folder: Path, with_attitude: bool) -> None:
        self.survey, self.folder, self.with_attitude = survey, folder, with_attitude
        self.simulator = Simulator(survey)
        self.leaders = [name for name in DETECTORS if survey.detector_offset or name.endswith("a")]
        per_file = max(1, min(FILE_SAMPLES // survey.period_samples, -(-survey.periods // 4)))
        self.files = [
            range(first, min(first + per_file, survey.periods)) for first in range(0, survey.periods, per_file)
        ]

    def _pieces(self, periods: range) -> Iterator[tuple[int, int]]:
        size = self.survey.period_samples
        return ((at, min(at + PIECE, (p + 1) * size)) for p in periods for at in range(p * size, (p + 1) * size, PIECE))

    def write_files(self, number: int) -> None:
        periods = self.files[number]
        rows = len(periods) * self.survey.period_samples
        cards: list[headers.Card] = [("TIME0", periods[0] * self.survey.period_samples / self.survey.fsample, "s")]
        for name in [] if self.with_attitude else self.leaders:

            def pointing(file: BinaryIO, name: str = name) -> None:
                pieces = (_angles(self.simulator, name, *piece) for piece in self._pieces(periods))
                _table(file, "POINTING", ("theta", "phi", "psi"), ">f4", "rad", rows, pieces)

            _write_tables(
                self.folder / f"pointing_{name}_{number:04d}.fits", [*cards, ("COORD", "ECLIPTIC", "")], pointing
            )
        for name in DETECTORS:

            def tod(file: BinaryIO, name: str = name) -> None:
                for component in self.survey.components:
                    _table(
                        file,
                        component,
                        ["signal"],
                        ">f4",
                        "K",
                        rows,
                        (self.simulator.component(name, component, *piece) for piece in self._pieces(periods)),
                    )

            _write_tables(self.folder / f"tod_{name}_{number:04d}.fits", cards, tod)

    def write_attitude(self) -> None:
        seconds, count = round(self.survey.period_samples / self.survey.fsample), self.survey.periods
        pieces = (self.simulator.attitude.read(period, 0, seconds) for period in range(count))
        columns = ("QX", "QY", "QZ", "QW")
        _write_tables(
            self.folder / "attitude.fits",
            [("COORD", "ECLIPTIC", "")],
            lambda file: _table(file, "ATTITUDE", columns, ">f8", "", seconds * count, pieces),
        )

    def write_galaxy(self) -> None:
        """As a sky template, and a mask of its brightest part."""
        galaxy = self.simulator.sky("galaxy")[:, 0]
        cards: list[headers.Card] = [("ORDERING", "NESTED", ""), ("COORDSYS", "E", "")]
        for name, unit, values in (("galaxy", "K", galaxy), ("mask", "", galaxy < np.quantile(galaxy, UNMASKED))):
            fill = functools.partial(
                _table, name=name, columns=["I"], kind=">f4", unit=unit, rows=values.size, pieces=iter([values])
            )
            _write_tables(self.folder / f"{name}.fits", cards, fill)

    def velocity_table(self) -> list[str]:
        survey = self.survey
        samples = np.linspace(0, survey.periods * survey.period_samples, max(int(survey.days), 8))
        rows = np.column_stack([samples / survey.fsample, instrument.velocity(survey, samples)])
        return ["# seconds, and the ecliptic velocity in km/s", *(" ".join(map(repr, each)) for each in rows.tolist())]

    def simulation_file(self) -> list[str]:
        s, numbers = self.survey, range(len(self.files))
        lines = [f"fsample = {s.fsample!r}", f"nofiles = {len(self.files)}"]
        lines += [f"tod_info = {k} 1.0 {name}" for k, name in enumerate(s.components, 1)]
        for k, (name, angle) in enumerate(DETECTORS.items(), 1):
            point = self.leaders.index(name if name in self.leaders else name[:-1] + "a") + 1
            lines.append(f"detector_info = {k} {angle} T {s.sigma!r} {s.slope!r} {s.fknee!r} {s.fmin!r} {point} {name}")
        if self.with_attitude:
            lines += ["file_satellite = attitude.fits", f"boresight_angle = {BORESIGHT}"]
            lines += [
                f"detector_position = {k} {' '.join(map(repr, s.position(name)))}"
                for k, name in enumerate(self.leaders, 1)
            ]
        else:
            lines += [
                f"file_point = {k} pointing_{name}_{n:04d}.fits"
                for k, name in enumerate(self.leaders, 1)
                for n in numbers
            ]
        for c in range(1, len(s.components) + 1):
            lines += [
                f"file_tod = {c} {k} tod_{name}_{n:04d}.fits[{c}]"
                for k, name in enumerate(DETECTORS, 1)
                for n in numbers
            ]
        return lines


def _settings(survey: Survey, folder: Path) -> dict[str, str]:
    outputs = {"map": "destriped", "binmap": "binned", "hit": "hits", "cov": "covariance", "base": "baselines"}
    settings = {
        "base_first": f"{max(round(0.625 * survey.fsample), 3)} samples",
        "kfilter": "T",
        "nside_map": str(survey.nside),
    }
    if survey.dipoles:
        settings["remove_dipole"] = "total"
    if survey.gain_drift:
        settings |= {"gain_periods": "1", "file_inmask": "mask.fits"}
    if survey.bandpass:
        settings |= {"file_sky_template": "galaxy.fits", "file_inmask": "mask.fits"}
    return (
        settings
        | {"path_output": str(folder.absolute() / "maps")}
        | {f"file_{key}": f"!{name}.fits" for key, name in outputs.items()}
    )


def _mark(body: bytes) -> bytes:
    return f"{MARK}, format {FORMAT_VERSION}, checksum {zlib.crc32(body):08x}\n".encode()


def _clear_earlier_survey(folder: Path) -> None:
    """Its files would mix with the new ones. Nothing that the user made or edited is touched."""
    if not folder.is_dir() or not any(folder.iterdir()):
        return
    if not starts_with(folder / "simulator.yaml", MARK.encode()):
        raise InputError(f"{folder} holds files that madam simulate did not write. Name a new or empty folder.")
    texts = [
        folder / name
        for name in ("madam.par", "survey.sim", "simulator.yaml", "velocity.txt")
        if (folder / name).exists()
    ]
    for path in texts:
        if not starts_with(path, _mark(path.read_bytes().partition(b"\n")[2])):
            raise InputError(f"{path} has been edited, and would be lost. Name a new folder, or remove this one.")
    own = headers.primary(_CARDS[:1])[:400]
    for path in [*(each for each in folder.glob("*.fits") if starts_with(each, own)), folder / "periods.txt", *texts]:
        with writing(path):
            path.unlink(missing_ok=True)


def write_dataset(team: Team, survey: Survey, folder: Path, with_files: bool, with_attitude: bool) -> list[Path]:
    """Collective. Returns the parameter files."""
    if with_attitude and (survey.hwp_hz or abs((survey.period_samples / survey.fsample + 0.5) % 1 - 0.5) > 1e-9):
        raise InputError(
            "--satellite needs periods of whole seconds and no half-wave plate. Change them, or drop the option."
        )

    def check() -> None:
        check_writable(folder / "simulator.yaml")
        needed = (
            with_files
            * survey.periods
            * survey.period_samples
            * (16 * len(survey.components) + (0 if with_attitude else 24))
        )
        free = shutil.disk_usage(next(each for each in (folder, *folder.absolute().parents) if each.exists())).free
        if needed > free:
            raise InputError(
                f"The files would take {size(needed)}, and {size(free)} is free. Use --no-files, or a larger scale."
            )
        _clear_earlier_survey(folder)

    def text_file(name: str, lines: Sequence[str], marked: bool = True) -> Path:
        body = "\n".join([*lines, ""]).encode(errors="surrogateescape")
        return write_whole(Target(folder / name, overwrite=True), _mark(body) * marked + body)

    settings = _settings(survey, folder)
    described = yaml.safe_dump({"simulator": survey.as_plain(), **settings}, sort_keys=False, allow_unicode=True)
    team.on_root(check)
    direct = team.on_root(lambda: text_file("simulator.yaml", described.splitlines()))
    if survey.gain_drift or survey.bandpass:
        team.on_root(lambda: _Writer(survey, folder, with_attitude).write_galaxy())
    if not with_files:
        return [direct]
    writer = _Writer(survey, folder, with_attitude)
    with team.together():
        for number in range(team.rank, len(writer.files), team.size):
            team.poll()
            writer.write_files(number)

    def finish() -> Path:
        if with_attitude:
            writer.write_attitude()
        text_file(
            "periods.txt",
            [str(survey.periods), *(f"{k + 1} {survey.period_samples}" for k in range(survey.periods))],
            marked=False,
        )
        text_file("survey.sim", writer.simulation_file())
        inputs = {"simulation": "survey.sim", "file_pntperiod": "periods.txt"}
        if survey.dipoles:
            inputs["file_velocity"] = text_file("velocity.txt", writer.velocity_table()).name
        return text_file(
            "madam.par",
            [
                f'{key} = "{value}"' if "#" in value else f"{key} = {value}"
                for key, value in (inputs | settings).items()
            ],
        )

    return [team.on_root(finish), direct]
