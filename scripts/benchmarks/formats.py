"""Map one survey from each file format, from the page cache, and compare time and memory with plain tables.

python scripts/benchmarks/formats.py FOLDER    # which takes 8 GB
"""

import argparse
import json
import os
import statistics
import time
from dataclasses import dataclass
from pathlib import Path

import flacarray.hdf5
import h5py
import healpy
import numpy as np
import yaml
from astropy.io import fits
from harness import launch, table

from madam.pointing.frames import about, compose, euler_angles

NAMES, POLARISERS = ("LFI27M", "LFI27S", "LFI28M", "LFI28S"), np.radians([0, 90, 45, 135])
FSAMPLE, DAYS, DAY_SAMPLES, MANOEUVRE = 38.4, 24, 552_960, 200
SIGMA, FKNEE, ALPHA, FMIN = 2e-3, 0.05, 1.5, 1e-5
SIGHTS = np.repeat([about(0, 0.01), about(0, -0.01)], 2, axis=0)
SETTINGS = {"base_first": 24, "kfilter": True, "nside_map": 256, "file_map": "!map.fits", "checkpoint": False}


def attitude(times: np.ndarray) -> np.ndarray:
    """A spin of a minute, 85° from an axis that circles the anti-solar direction."""
    year = 2 * np.pi * times / (DAYS * DAY_SAMPLES / FSAMPLE)
    turns = ((2, year), (1, np.pi / 2), (2, 2 * year), (1, 0.13), (2, 2 * np.pi * times / 60), (1, 1.48))
    return compose(*(about(*each) for each in turns))


@dataclass
class Day:
    number: int

    def __post_init__(self) -> None:
        random = np.random.default_rng(self.number)
        self.times = (self.number * DAY_SAMPLES + np.arange(DAY_SAMPLES)) / FSAMPLE
        self.boresight = attitude(self.times)
        self.angles = np.array([euler_angles(compose(self.boresight, sight)) for sight in SIGHTS])
        frequencies = np.maximum(np.fft.rfftfreq(DAY_SAMPLES, 1 / FSAMPLE), FMIN)
        white = np.fft.rfft(random.normal(size=(4, DAY_SAMPLES)))
        noise = SIGMA * np.fft.irfft(white * np.sqrt(1 + (FKNEE / frequencies) ** ALPHA))
        dipole = [healpy.ang2vec(theta, phi) @ [3e-3, 1e-3, 0] for theta, phi, _ in self.angles]
        self.signal = (noise + dipole).astype(np.float32)
        self.common = (np.arange(DAY_SAMPLES) < MANOEUVRE).astype(np.uint8)
        self.flags = np.repeat(random.random((4, DAY_SAMPLES // 40)) < 0.01, 40, axis=1).astype(np.uint8)


def fits_table(name: str, **columns: np.ndarray) -> fits.BinTableHDU:
    return fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), names=list(columns)), name=name)


def write_fits(folder: Path, day: Day) -> None:
    """Planck's layout, which the plain tables read too."""
    clock = fits_table("OBT", OBT=(1.7e9 + day.times) * 2**16, FLAG=day.common)
    signals = [fits_table(name, SIGNAL=day.signal[d], FLAG=day.flags[d]) for d, name in enumerate(NAMES)]
    angles = [
        fits_table(name, THETA=theta, PHI=phi, PSI=psi)
        for name, (theta, phi, psi) in zip(NAMES, day.angles, strict=True)
    ]
    for kind, tables in (("SCI", signals), ("PTG", angles)):
        fits.HDUList([fits.PrimaryHDU(), clock, *tables]).writeto(folder / f"{kind}_OD{day.number:04d}.fits")


def write_rimo(folder: Path) -> None:
    values = {"EPSILON": 0, "NET": SIGMA / FSAMPLE**0.5, "F_KNEE": FKNEE, "ALPHA": -ALPHA, "F_MIN": FMIN}
    columns = {key: np.full(4, value, float) for key, value in (values | {"F_SAMP": FSAMPLE}).items()}
    rimo = fits_table("CHANNEL_PARAMETERS", DETECTOR=np.array(NAMES), PSI_POL=np.degrees(POLARISERS), **columns)
    rimo.writeto(folder / "rimo.fits")


def write_toast(folder: Path, day: Day, flac: bool) -> None:
    names, ones = np.array(NAMES, "S"), np.ones(4)
    with h5py.File(folder / f"{'flac' if flac else 'toast'}{day.number}.h5", "w") as file:
        file.attrs.update(
            toast_format_version=2, observation_samples=DAY_SAMPLES, observation_detectors=json.dumps(NAMES)
        )
        mounts = compose(SIGHTS, about(2, POLARISERS))
        file["instrument/focalplane"] = np.array(
            list(zip(names, mounts, strict=True)), [("name", "S6"), ("quat", "f8", 4)]
        )
        meta = ["datatype: []", f"meta: [sample_rate: {{unit: {{unit: Hz}}, value: {FSAMPLE}}}]"]
        file["instrument/focalplane.__table_column_meta__"] = np.array(meta, "S")
        knee = [each * ones for each in (FSAMPLE, FMIN, FKNEE, ALPHA, SIGMA / FSAMPLE**0.5)]
        file["metadata/noise_model/analytic"] = np.rec.fromarrays([names, *knee])
        file["metadata/noise_model/detector_weights"] = np.rec.fromarrays([names, ones / SIGMA**2])
        file["shared/times"], file["shared/boresight_radec"], file["shared/flags"] = (
            day.times,
            day.boresight,
            day.common,
        )
        if flac:
            for name, values in (("signal", day.signal.astype(float)), ("flags", day.flags.astype(np.int32))):
                group = file.create_group(f"detdata/{name}")
                flacarray.hdf5.write_array(values, group, quanta=1e-9 if name == "signal" else None)
                group.attrs["dtype"] = values.dtype.char
        else:
            file["detdata/signal"], file["detdata/flags"] = day.signal.astype(float), day.flags


def write_litebird(folder: Path, day: Day) -> None:
    def runs(flags: np.ndarray) -> np.ndarray:
        ends = np.append(np.flatnonzero(np.diff(flags)) + 1, flags.size)
        return np.array([np.diff(ends, prepend=0), flags[ends - 1]])

    noise = {"net_ukrts": 1e6 * SIGMA / FSAMPLE**0.5, "fknee_mhz": 1e3 * FKNEE, "fmin_hz": FMIN, "alpha": ALPHA}
    records = [noise | {"name": name, "pol_angle_rad": angle} for name, angle in zip(NAMES, POLARISERS, strict=True)]
    with h5py.File(folder / f"litebird{day.number}.h5", "w") as file:
        file["tod"], file["global_flags"] = day.signal, runs(day.common)
        file["tod"].attrs.update(detectors=json.dumps(records), sampling_rate_hz=FSAMPLE, start_time=day.times[0])
        file["pointings"] = day.angles.transpose(0, 2, 1)
        file["pointing_provider_rot_quaternion"] = attitude(day.times[0] + np.arange(DAY_SAMPLES / FSAMPLE + 1))
        file["pointing_provider_rot_quaternion"].attrs.update(sampling_rate_hz=1.0, start_time=day.times[0])
        for d in range(4):
            file[f"rot_quaternion_{d:04d}"] = [compose(SIGHTS[d], about(2, np.pi / 2))]
            file[f"flags_{d:04d}"] = runs(day.flags[d])


DATASETS = {
    "plain tables": {
        "fsample": FSAMPLE,
        "detectors": [
            {"name": name, "pointing": f"{name[:-1]}M", "psi_pol": float(np.degrees(angle))}
            | {"sigma": SIGMA, "fknee": FKNEE, "slope": -ALPHA, "fmin": FMIN}
            for name, angle in zip(NAMES, POLARISERS, strict=True)
        ],
        "pointing": {"files": "PTG_*.fits[{pointing}]"},
        "components": [{"name": "signal", "files": "SCI_*.fits[{detector}]"}],
        "common": {"files": "SCI_*.fits[OBT]"},
    },
    "Planck": {"format": "planck", "files": "SCI_*", "pointing": {"files": "PTG_*"}, "rimo": "rimo.fits"},
    "TOAST": {"format": "toast", "files": "toast*.h5"},
    "TOAST with FLAC": {"format": "toast", "files": "flac*.h5"},
    "litebird_sim, quaternions": {"format": "litebird_sim", "files": "litebird*.h5", "pointing": "quaternions"},
    "litebird_sim, angles": {"format": "litebird_sim", "files": "litebird*.h5"},
}


def timed(folder: Path, dataset: dict, settings: dict) -> tuple[float, float, float]:
    """The seconds of the whole command and of its reading, and the peak bytes of both ranks."""
    (folder / "run.yaml").write_text(
        yaml.safe_dump(settings | {"dataset": dataset, "path_output": str(folder / "out")})
    )
    start = time.perf_counter()
    launch(2, "-m", "madam", folder / "run.yaml")
    seconds, used = (
        time.perf_counter() - start,
        yaml.safe_load((folder / "out/map_summary.yaml").read_text())["resources"],
    )
    return seconds, used["phase_seconds"]["reading"], used["peak_bytes"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeat", type=int, default=3)
    parser.add_argument("--long", action="store_true", help="120 s baselines and no prior, so that reading dominates")
    options = parser.parse_args()
    folder, settings = (
        options.folder.resolve(),
        SETTINGS | ({"base_first": "120 s", "kfilter": False} if options.long else {}),
    )
    if not (folder / "rimo.fits").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for day in map(Day, range(DAYS)):
            write_fits(folder, day)
            write_toast(folder, day, flac=False)
            write_toast(folder, day, flac=True)
            write_litebird(folder, day)
        write_rimo(folder)
        os.sync()
    rounds = [
        {name: timed(folder, each, settings) for name, each in DATASETS.items()} for _ in range(options.repeat + 1)
    ]
    medians = {
        name: [*map(statistics.median, zip(*(each[name] for each in rounds[1:]), strict=True))] for name in DATASETS
    }
    plain = medians["plain tables"]
    rows = [
        [
            name,
            f"{whole:.1f}",
            f"{reading:.1f}",
            f"{whole / plain[0]:.2f}",
            f"{peak / 1e6:.0f}",
            f"{peak / plain[2]:.2f}",
        ]
        for name, (whole, reading, peak) in medians.items()
    ]
    print(f"{4 * DAYS * DAY_SAMPLES:,} samples")
    print(table(["format", "seconds", "of which reading", "ratio", "peak MB", "ratio"], rows))


if __name__ == "__main__":
    main()
