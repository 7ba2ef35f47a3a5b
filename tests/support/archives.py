"""One small flight, written as Planck, TOAST and litebird_sim would. Its truth comes from scipy and healpy."""

import itertools
import json
from dataclasses import dataclass, field

import dense
import flacarray.hdf5
import h5py
import healpy
import numpy as np
import yaml
from astropy.io import fits
from scipy.spatial.transform import Rotation, Slerp
from surveys import Survey, write

FSAMPLE, ROW_RATE, GAP = 2.0, 0.7, 40.0
EDGES = (0, 130, 310, 420)  # the first two observations follow each other, and the third comes after the gap
SPANS = [slice(*each) for each in itertools.pairwise(EDGES)]
JUNK = 1e6
PLATE_START, PLATE_SPEED = 0.3, 0.77
SETTINGS = {"base_first": 7, "nside_map": 1, "cglimit": 1e-24, "path_output": "out", "file_map": "!map.fits"}


def levelling(sigma, fknee, alpha, fmin):
    return lambda f: sigma**2 / FSAMPLE * ((f**alpha + fknee**alpha) / (f**alpha + fmin**alpha) - 1)


@dataclass
class Flight:
    """Detectors come in pairs on one line of sight. `present` is (observations, detectors)."""

    detectors: int = 4
    seed: int = 1
    names: list = field(default_factory=list)

    def __post_init__(self):
        random, count = np.random.default_rng(self.seed), self.detectors
        self.names = self.names or [f"D{d // 2}{'AB'[d % 2]}" for d in range(count)]
        self.times = np.arange(EDGES[-1]) / FSAMPLE + GAP * (np.arange(EDGES[-1]) >= EDGES[2])
        self.rows = Rotation.from_quat(random.normal(size=(int(self.times[-1] * ROW_RATE) + 2, 4)))
        self.boresight = Slerp(np.arange(len(self.rows)) / ROW_RATE, self.rows)(self.times)
        self.sights = Rotation.from_rotvec(np.repeat(random.normal(size=(count // 2, 3)) * 0.2, 2, axis=0))
        self.polarisers = np.radians(np.repeat(random.uniform(0, 90, count // 2), 2) + 90 * (np.arange(count) % 2))
        self.efficiency = np.r_[0.9, 0.9, random.uniform(0.5, 1, count - 2)]
        self.sigma, self.fknee = random.uniform(0.7, 1.5, count), random.uniform(0.03, 0.2, count)
        self.alpha, self.fmin = random.uniform(1, 2, count), 1e-3
        self.common_bad, self.bad = random.random(EDGES[-1]) < 0.05, random.random((count, EDGES[-1])) < 0.05
        self.present = np.ones((len(SPANS), count), bool)
        self.plate = PLATE_START + PLATE_SPEED * np.concatenate([self.times[s] - self.times[s.start] for s in SPANS])
        self._sky = random.normal(size=(12, 3))
        self._noise = 0.3 * np.cumsum(random.normal(size=self.bad.shape), axis=1) + random.normal(size=self.bad.shape)

        turned = [self.boresight * self.sights[d] for d in range(count)]
        self.theta, self.phi = np.moveaxis([healpy.vec2ang(each.apply([0, 0, 1])) for each in turned], 1, 0)
        east = np.stack([-np.sin(self.phi), np.cos(self.phi), 0 * self.phi], -1)
        south = np.cross(east, [each.apply([0, 0, 1]) for each in turned])
        x_axis = np.array([each.apply([1, 0, 0]) for each in turned])
        self.psi = np.arctan2((x_axis * east).sum(-1), (x_axis * south).sum(-1))  # without the polariser

    def observed(self, chi, periods=EDGES[:-1]):
        """The dense solver's data for these polarisation angles. Flagged samples hold junk."""
        pixels = healpy.ang2pix(1, self.theta, self.phi, nest=True)
        polarised = self.efficiency[:, None] * np.array([np.cos(2 * chi), np.sin(2 * chi)])
        weights = np.stack([np.ones_like(chi), *polarised], -1)
        bad = self.bad | self.common_bad | ~np.repeat(self.present.T, np.diff(EDGES), axis=1)
        signal = np.where(bad, JUNK, np.sum(weights * self._sky[pixels], -1) + self._noise).astype(np.float32)
        pixels = np.where(bad, -1, pixels)
        return dense.Data(pixels, weights, signal.astype(float), self.sigma, list(periods), 1, FSAMPLE)

    @property
    def spectra(self):
        return [levelling(*each, self.fmin) for each in zip(self.sigma, self.fknee, self.alpha, strict=True)]


class Archive(Survey):
    def configure(self, **dataset):
        path = self.folder / "run.yaml"
        content = yaml.safe_load(path.read_text()) if path.exists() else SETTINGS | {"dataset": {}}
        content["dataset"].update(dataset)
        path.write_text(yaml.safe_dump(content))
        return self

    def run(self, parameters="run.yaml", **settings):
        return super().run(parameters, **settings)

    def refusal(self, parameters="run.yaml", code=2, **settings):
        return super().refusal(parameters, code, **settings)


_FOCAL_PLANE_META = """datatype:
- {name: gamma, unit: deg, datatype: float64}
- {name: psd_net, unit: mK s(1/2), datatype: float64}
- {name: psd_fknee, unit: Hz, datatype: float64}
- {name: psd_fmin, unit: Hz, datatype: float64}
meta: !!omap
- sample_rate: !astropy.units.Quantity
    unit: &id001 !astropy.units.Unit {unit: Hz}
    value: 2.0"""


def _toast_instrument(file, flight, own, noise):
    """Rows are in another order than the observation's."""
    own = own[::-1]
    names, net = np.array(flight.names, "S")[own], flight.sigma[own] / np.sqrt(FSAMPLE)
    mounts = flight.sights * Rotation.from_rotvec(np.outer(flight.polarisers, [0, 0, 1]))
    fknee, fmin, alpha = flight.fknee[own], np.full(own.size, flight.fmin), flight.alpha[own]
    columns = {
        "name": names,
        "quat": mounts.as_quat()[own],
        "gamma": np.degrees(flight.polarisers)[own],
        "pol_leakage": ((1 - flight.efficiency) / (1 + flight.efficiency))[own],
        "psd_net": 1e3 * net,
        "psd_fknee": fknee,
        "psd_fmin": fmin,
        "psd_alpha": alpha,
    }
    plane = np.empty(own.size, [(key, values.dtype, values.shape[1:]) for key, values in columns.items()])
    for key, values in columns.items():
        plane[key] = values
    file["instrument/focalplane"] = plane
    file["instrument/focalplane.__table_column_meta__"] = np.array(_FOCAL_PLANE_META.splitlines(), "S")
    if noise == "focal plane":
        return
    model = file.create_group("metadata/noise_model")
    model.attrs["psd_units"] = "K2 s"
    model["detector_weights"] = np.rec.fromarrays([names, flight.sigma[own] ** -2.0])
    if noise == "analytic":
        model["analytic"] = np.rec.fromarrays([names, np.full(own.size, FSAMPLE), fmin, fknee, alpha, net])
        return
    frequencies = np.geomspace(1e-6, FSAMPLE / 2, 400)
    totals = [flight.spectra[d](frequencies) + flight.sigma[d] ** 2 / FSAMPLE for d in own]
    model["abc"], model["abc_keys"] = np.array([frequencies, *np.divide(totals, 4)], np.float32), names
    model["mixing_matrix"] = np.rec.fromarrays([names, names, np.full(own.size, 2.0)])


def write_toast(folder, flight, plate=True, storage="plain", noise="analytic"):
    """Files are named against the order of time."""
    chi = flight.psi + flight.polarisers[:, None] + plate * 2 * (flight.plate - flight.polarisers[:, None])
    data = flight.observed(chi)
    for k, span in enumerate(SPANS):
        own = np.flatnonzero(flight.present[k])
        names = [flight.names[d] for d in own]
        with h5py.File(folder / f"obs{9 - k}.h5", "w") as file:
            file.attrs.update(
                toast_format_version=2,
                observation_samples=span.stop - span.start,
                observation_detectors=json.dumps(names),
                observation_detector_flags=json.dumps(dict.fromkeys(names, 8)),
            )
            _toast_instrument(file, flight, own, noise)
            file["shared/times"], file["shared/boresight_radec"] = (
                1.6e9 + flight.times[span],
                flight.boresight.as_quat()[span],
            )
            file["shared/flags"] = np.where(flight.common_bad[span], 4, 16).astype(np.uint8)
            if plate:
                file["shared/hwp_angle"] = flight.plate[span]
            flags = np.where(flight.bad[own, span], 2, 8).astype(np.uint8)
            for name, values in (("signal", data.signal[own, span]), ("flags", flags)):
                if storage == "flac":
                    group = file.create_group(f"detdata/{name}")
                    options = {"quanta": 1e-10} if name == "signal" else {}
                    flacarray.hdf5.write_array(
                        np.ascontiguousarray(values if options else values.astype(np.int32)), group, **options
                    )
                    group.attrs["dtype"] = values.dtype.char
                else:
                    file.create_dataset(
                        f"detdata/{name}", data=values, compression="gzip" if storage == "gzip" else None
                    )
            file["detdata/signal"].attrs["units"] = "K"
    return Archive(folder, data, None).configure(format="toast", files="obs*.h5")


def run_lengths(values):
    ends = np.append(np.flatnonzero(np.diff(values)) + 1, values.size)
    return np.array([np.diff(ends, prepend=0), values[ends - 1]])


def write_litebird(folder, flight, plate=True, angles=False, parts=1, dates=False):
    """The signal is the sum of two components. `parts` files share each observation's detectors."""
    psi = flight.psi - np.pi / 2
    data = flight.observed(
        psi + (2 * flight.plate - flight.polarisers[:, None] if plate else flight.polarisers[:, None])
    )
    pieces = itertools.product(enumerate(SPANS), np.array_split(np.arange(flight.detectors), parts))
    for number, ((k, span), own) in enumerate(pieces):
        records = [
            {
                "name": flight.names[d],
                "net_ukrts": 1e6 * flight.sigma[d] / np.sqrt(FSAMPLE),
                "fknee_mhz": 1e3 * flight.fknee[d],
                "fmin_hz": flight.fmin,
                "alpha": flight.alpha[d],
                "pol_angle_rad": flight.polarisers[d],
                "pol_efficiency": flight.efficiency[d],
                "wafer": None,
            }
            for d in own
        ]
        start = flight.times[span.start]
        with h5py.File(folder / f"litebird_tod{number:04d}.h5", "w") as file:
            file.attrs.update(mpi_rank=number % parts, mpi_size=parts, local_index=k, global_index=number)
            for name, share in (("tod", 0.75), ("noise", 0.25)):
                file[name] = share * data.signal[own, span]
                file[name].attrs.update(detectors=json.dumps(records), sampling_rate_hz=FSAMPLE, units="K_CMB")
                file[name].attrs["start_time"] = (
                    np.bytes_(f"62502.{round((0.5 + start / 86400) * 1e15):015d}") if dates else 50 + start
                )
            file["pointing_provider_rot_quaternion"] = flight.rows.as_quat()
            timing = {"sampling_rate_hz": ROW_RATE, "start_time": "2030-01-01 12:00:00.000" if dates else 50.0}
            file["pointing_provider_rot_quaternion"].attrs.update(timing)
            file["global_flags"] = run_lengths(flight.common_bad[span] * 64)
            for row, d in enumerate(own):
                file[f"rot_quaternion_{row:04d}"] = flight.sights.as_quat()[d : d + 1]
                file[f"flags_{row:04d}"] = run_lengths(flight.bad[d, span] * 2).astype(np.uint8)
            if plate:
                stated = file.create_dataset("pointing_provider_hwp", dtype="f8").attrs
                stated.update(start_angle_rad=PLATE_START, ang_speed_radpsec=PLATE_SPEED)
            if angles:
                file["pointings"] = np.stack([flight.theta, flight.phi, psi], -1)[own, span]
                if plate:
                    file["hwp_angle"] = flight.plate[span]
    return Archive(folder, data, None).configure(format="litebird_sim", files=".")


MANOEUVRES = ((0, 6), (90, 99), (127, 136), (250, 255))  # the third crosses from one day to the next
PLANCK_PERIODS = (0, 90, 127, 250, EDGES[2])
FIRST_SURVEY_END = 1644353466


def planck_table(name, **columns):
    forms = {"OBT": ("D", "2^-16 s"), "FLAG": ("B", "none"), "SIGNAL": ("E", "Kcmb")}
    described = [fits.Column(key, *forms.get(key, ("D", "rad")), array=values) for key, values in columns.items()]
    return fits.BinTableHDU.from_columns(described, name=name)


def write_planck(folder, flight, hfi=False, includes=False):
    """The first survey ends at sample 200."""
    flight.names = ["143-1a", "143-1b", "143-3a", "143-3b"] if hfi else ["LFI27M", "LFI27S", "LFI28M", "LFI28S"]
    flight.common_bad = np.zeros(EDGES[-1], bool)
    for start, stop in MANOEUVRES:
        flight.common_bad[start:stop] = True
    chi = flight.psi + flight.polarisers[:, None]
    data, ticks = flight.observed(chi, PLANCK_PERIODS), (FIRST_SURVEY_END - flight.times[200] + flight.times) * 2**16
    flags = np.where(flight.bad, 1, 8) if hfi else 16 * flight.bad
    for day, span in zip((91, 92, 100), SPANS, strict=True):
        clock = planck_table("OBT", OBT=ticks[span], FLAG=4 + flight.common_bad[span])
        signals, pointings = [], []
        for d, name in enumerate(flight.names):
            signals.append(planck_table(name, SIGNAL=data.signal[d, span], FLAG=flags[d, span]))
            psi = (chi if includes else flight.psi)[d, span]
            pointings.append(planck_table(name, THETA=flight.theta[d, span], PHI=flight.phi[d, span], PSI=psi))
        write(folder / f"TOI-SCI_R2.00_OD{day:04d}.fits", clock, *signals)
        write(folder / f"TOI-PTG_R2.10_OD{day:04d}.fits", clock.copy(), *pointings[::-1])
    degrees, ones = np.degrees(flight.polarisers), np.ones(flight.detectors)
    rimo = {
        "PSI_UV": degrees - 1 if hfi else 22 * ones,
        "PSI_POL": ones if hfi else degrees,
        "EPSILON": (1 - flight.efficiency) / (1 + flight.efficiency),
        "NET": flight.sigma / np.sqrt(FSAMPLE),
        "F_KNEE": flight.fknee,
        "ALPHA": -flight.alpha,
        "F_MIN": flight.fmin * ones,
        "F_SAMP": FSAMPLE * ones,
    }
    columns = [fits.Column("DETECTOR", "8A", array=flight.names, dim=None if hfi else "(8,1)")]
    columns += [fits.Column(key, "D", array=values) for key, values in rimo.items()]
    write(
        folder / "rimo.fits", fits.BinTableHDU.from_columns(columns, name="DET_PARAMS" if hfi else "CHANNEL_PARAMETERS")
    )
    files = {"files": "*-SCI_*.fits", "pointing": {"files": "*-PTG_*.fits"}, "rimo": "rimo.fits"}
    return Archive(folder, data, None).configure(format="planck", **files)
