"""Seeded mixtures of features, entry points and rank counts, each judged by the dense solver.

test_ranks.py runs this under mpirun with a range of seeds. A seed alone decides its case, so one can be run again.
"""

import sys
from dataclasses import dataclass, field, replace
from pathlib import Path

import dense
import healpy
import numpy as np
from calls import FREQUENCIES, total_psd
from mpi4py import MPI
from surveys import read_map, table, write

import libmadam_wrapper as wrapper
import madam

NAMES = ["1a", "1b", "2a", "2b"]
SAMPLES = 520
DOORS = ("arrays", "call", "cached call", "files")


@dataclass
class Case:
    door: str
    ranks: int
    data: dense.Data
    psi: np.ndarray
    length: int | None
    fknee: np.ndarray
    slope: np.ndarray
    mask: np.ndarray | None = None
    jumps: list = field(default_factory=list)  # samples before which time is missing
    cuts: list = field(default_factory=list)  # each rank's first sample, and the end
    keys: dict = field(default_factory=dict)

    @property
    def times(self):
        return np.arange(SAMPLES) + 500.0 * np.searchsorted(self.jumps, np.arange(SAMPLES), "right")


def draw(seed, most_ranks):
    random = np.random.default_rng(seed)

    def sometimes(chance=0.3):
        return random.random() < chance

    door, ranks = DOORS[seed % len(DOORS)], int(random.integers(1, most_ranks + 1))
    periods = [0, *sorted(random.choice(np.arange(20, 240, 10), random.integers(1, 4), replace=False).tolist())]
    data, psi = dense.random_data(seed, int(random.choice([2, 4])), SAMPLES, periods=periods, paired=sometimes(0.8))
    count, prior = len(psi), sometimes(0.5)
    length = int(random.choice([3, 7, 15, 45])) if prior or sometimes(0.7) else None
    if length is None or sometimes(0.1):  # a long stare at one angle
        data.pixels[:2, 245:500], psi[0, 245:500], psi[1, 245:500] = 3, 0, np.pi / 2
    data.weights = np.stack([np.ones_like(psi), np.cos(2 * psi), np.sin(2 * psi)], -1).astype("f4").astype(float)
    for _ in range(random.integers(8)):
        own = random.integers(count), slice(start := random.integers(SAMPLES), start + random.choice([1, 5, 9, 70]))
        if sometimes(0.5):
            data.pixels[own] = -1
        else:
            data.signal[own] = np.nan
    case = Case(door, ranks, data, psi, length, random.uniform(0.02, 0.1, count), random.uniform(-2.8, -0.8, count))
    keys = case.keys = {"kfilter": prior, "rm_monopole": sometimes(), "flag_by_horn": sometimes()}
    keys |= {"temperature_only": sometimes(0.15), "nthreads": 1 + sometimes(), "mode_detweight": 2 * sometimes(0.2)}
    if prior:
        keys["prior_span"] = str(random.choice(["stream", "stream", "period"]))
        keys["prior_ends"] = str(random.choice(["free", "pinned"]))
    elif length and sometimes(0.6):
        keys["good_baseline_fraction"] = 0.7
    if sometimes(0.4):
        case.mask = (np.arange(12) % 6 != 1).astype(float)
    if door != "arrays":
        case.jumps = [start for start in periods[1:] if sometimes(0.5)]
    if sometimes():
        data.signal += 10.0 ** random.integers(1, 4) * random.normal(size=(count, 1))
    case.cuts = [0, *sorted(random.choice([*periods, SAMPLES], ranks - 1).tolist()), SAMPLES]  # some ranks idle
    keys["accelerate"] = "always" if sometimes(0.5) else "never"
    return case


def truth(case):
    """The destriped map and the hits."""
    keys, data = case.keys, replace(case.data)
    bad = (data.pixels < 0) | np.isnan(data.signal)
    if keys["flag_by_horn"]:
        bad = bad.reshape(-1, 2, SAMPLES).any(axis=1).repeat(2, axis=0)
    for _, start, stop in dense.baseline_ranges(data.periods, SAMPLES, case.length):
        good = ~bad[:, start:stop] & (case.mask is None or case.mask[data.pixels[:, start:stop]] > 0)
        bad[good.mean(axis=1) < keys.get("good_baseline_fraction", 0), start:stop] = True
    data.pixels = np.where(bad, -1, data.pixels)
    spectra = [dense.knee(*each, 1e-3) for each in zip(data.sigma, case.fknee, case.slope, strict=True)]
    if "call" in case.door:
        spectra = [total_psd(sigma**2, spectrum)[1] for sigma, spectrum in zip(data.sigma, spectra, strict=True)]
    if keys["mode_detweight"]:
        data.sigma = np.sqrt(np.mean(data.sigma.reshape(-1, 2) ** 2, axis=1)).repeat(2)
    if keys["temperature_only"]:
        data.weights = data.weights[..., :1]
    prior = {"spectra": spectra, "span": keys["prior_span"], "ends": keys["prior_ends"]} if keys["kfilter"] else {}
    sky = dense.solve(data, case.length, breaks=case.jumps, mask=case.mask, **prior)[2]
    solved = sky[0] > -1e30
    sky[0, solved] -= keys["rm_monopole"] * sky[0, solved].mean()
    return sky, np.bincount(data.pixels[~bad], minlength=12)


def through_arrays(case, comm, folder, keys):
    data, own = case.data, slice(*case.cuts[comm.rank : comm.rank + 2])
    result = madam.make_maps(
        data.signal[:, own],
        pixels=data.pixels[:, own],
        psi=case.psi[:, own],
        periods=[start - own.start for start in data.periods if own.start <= start < own.stop],
        names=NAMES[: len(data.sigma)],
        comm=comm,
        **{"fsample": 1, "sigma": data.sigma, "fknee": case.fknee, "slope": case.slope, "fmin": 1e-3} | keys,
    )
    return result.destriped, result.hits


def through_call(case, comm, folder, keys):
    data, own, count = case.data, slice(*case.cuts[comm.rank : comm.rank + 2]), len(case.psi)
    models = zip(data.sigma, case.fknee, case.slope, strict=True)
    psds = np.ravel([total_psd(each[0] ** 2, dense.knee(*each, 1e-3))[0] for each in models])
    periods = np.array([start - own.start for start in data.periods if own.start <= start < own.stop], int)
    keys = keys | {"write_hits": True, "file_root": "!m", "path_output": folder, "mcmode": case.door == "cached call"}

    def arrays(weights, signal):
        return case.times[own], data.pixels[:, own].ravel(), weights[:, own].ravel(), signal[:, own].ravel()

    def call(*timelines):
        noise = np.ones(count, int), np.zeros(count), FREQUENCIES, psds
        wrapper.destripe(comm, keys, NAMES[:count], data.sigma**-2, *timelines, periods, *noise)

    if case.door == "cached call":  # the cache has another signal, and at times other pointing weights
        call(*arrays(data.weights * [1, 1, -1 if data.sigma[0] > 1 else 1], data.signal**2))
        wrapper.destripe_with_cache(comm, *arrays(data.weights, data.signal), b"")
        wrapper.clear_caches()
    else:
        call(*arrays(data.weights, data.signal))
    return read_map(folder / "m_map.fits"), read_map(folder / "m_hmap.fits")[0]


def through_files(case, comm, folder, keys):
    data, edges = case.data, [*case.data.periods, SAMPLES]
    theta, phi = healpy.pix2ang(1, np.maximum(data.pixels, 0), nest=True)
    theta[data.pixels < 0] = np.nan
    detectors = []
    for d, name in enumerate(NAMES[: len(theta)]):
        detectors.append(
            {"name": name, "sigma": data.sigma[d], "fknee": case.fknee[d], "slope": case.slope[d], "fmin": 1e-3}
        )
        for k in range(len(data.periods)) if comm.rank == 0 else ():
            own = d, slice(edges[k], edges[k + 1])
            tables = table(theta=theta[own], phi=phi[own], psi=case.psi[own]), table(signal=data.signal[own])
            write(folder / f"{name}_{k}.fits", *tables, TIME0=case.times[edges[k]])
    dataset = {
        "fsample": 1,
        "folder": str(folder),
        "detectors": detectors,
        "pointing": {"files": "{detector}_*.fits[1]"},
        "components": [{"name": "all", "files": "{detector}_*.fits[2]"}],
    }
    result = madam.run(dataset=dataset, comm=comm, keep="maps", **keys)
    return result.destriped, result.hits


def sky_error(case, comm, folder, keys, door):
    """The rms of map(sky + noise) − map(noise) − sky at the default cglimit, with angles that may hardly turn."""
    random = np.random.default_rng(case.data.pixels[0] + 1)
    data, psi = case.data, case.psi
    if len(psi) == 4 and random.random() < 0.5:
        psi = np.radians([[0], [90], [45], [135]]) + 0.02 * (np.arange(SAMPLES) > data.periods[-1])
    weights = np.stack([np.ones_like(psi), np.cos(2 * psi), np.sin(2 * psi)], -1).astype("f4").astype(float)
    sky = np.array([[0], [1], [-1]]) + 0.3 * random.normal(size=(3, 12))
    sky[1:] *= not keys["temperature_only"]
    noise = data.signal + 5 * np.cumsum(random.normal(size=data.signal.shape), axis=1)

    def mapped(signal):
        own = replace(case, psi=psi, data=replace(data, weights=weights, signal=signal))
        return door(own, comm, folder, keys | {"cglimit": 1e-12})[0]

    alone = mapped(noise)
    error = mapped(noise + np.einsum("dtk,kdt->dt", weights, sky[:, data.pixels])) - alone - sky[: len(alone)]
    error = error[:, alone[0] > -1e30]
    error[0] -= error[0].mean()
    return comm.bcast(np.sqrt(np.mean(error**2)))


def check(seed, case, comm, folder):
    keys = case.keys | {"nside_map": 1, "cglimit": 1e-24, "info": 0}
    keys["base_first"] = f"{case.length} samples" if case.length else "period"
    if comm.rank == 0:
        folder.mkdir()
    if case.mask is not None:
        keys["file_inmask"] = folder / "mask.fits"
        if comm.rank == 0:
            healpy.write_map(keys["file_inmask"], case.mask, nest=True, dtype=float)
    comm.Barrier()
    door = {"arrays": through_arrays, "files": through_files}.get(case.door, through_call)
    sky, hits = door(case, comm, folder, keys)
    about = f"seed {seed}: {case.door} on {case.ranks} ranks, {keys}"
    if keys["accelerate"] == "always" and sky_error(case, comm, folder, keys, door) > 0.01:
        assert sky_error(case, comm, folder, keys | {"accelerate": "never"}, door) > 0.01, about
    if comm.rank == 0:
        expected, expected_hits = truth(case)
        np.testing.assert_array_equal(hits, expected_hits, about)
        np.testing.assert_allclose(sky, expected, rtol=3e-7, atol=2e-5, err_msg=about)


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    for seed in range(int(sys.argv[2]), int(sys.argv[3])):
        case = draw(seed, world.size)
        comm = world.Split(int(world.rank < case.ranks))
        if world.rank < case.ranks:
            check(seed, case, comm, Path(sys.argv[1], str(seed)))
        comm.Free()
    if world.rank == 0:
        print("all cases ran")
