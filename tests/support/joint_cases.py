"""Templates and streams against a dense joint solve, on all the ranks that run this."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import dense
import healpy
import numpy as np
from fields import healpix_offsets
from mpi4py import MPI
from scipy.fft import dct
from scipy.linalg import block_diag
from scipy.special import eval_legendre

import madam
from madam.estimate import gains

SAMPLES, PERIODS, LENGTH = 640, [0, 150, 300, 470], 10
SPANS = list(zip(PERIODS, [*PERIODS[1:], SAMPLES], strict=True))
NAMES = ["a0", "a1", "a2", "b0", "b1", "b2"]
SIGMA = np.array([1, 1.3, 0.8, 1.1, 0.9, 1.2])
TEMPLATES = {"azimuth_order": 3, "plate_harmonics": 2, "plate_drift_order": 1, "template": ["heat", "own"]}
ALL = TEMPLATES | {"common_modes": 1}
# For each of three ranks: its detectors, and its samples.
LAYOUTS = {
    "time": [(range(6), 0, 470), (range(6), 470, 470), (range(6), 470, SAMPLES)],
    "detectors": [([0, 1], 0, SAMPLES), ([2, 3, 4], 0, SAMPLES), ([5], 0, SAMPLES)],
    "mixed": [([0, 1, 2, 3], 0, 300), ([4, 5], 0, SAMPLES), ([0, 1, 2, 3], 300, SAMPLES)],
}


@dataclass
class Observed:
    theta: np.ndarray
    phi: np.ndarray
    psi: np.ndarray
    plate: np.ndarray
    azimuth: np.ndarray
    heat: np.ndarray
    own: np.ndarray
    signal: np.ndarray


def observed(keys, seed=0):
    """Three pairs, with the contaminants that the keys fit. Flags differ, and one detector misses a period."""
    random = np.random.default_rng(seed)
    towards = np.cumsum(random.normal(size=(3, SAMPLES, 3)), axis=1) % 7 - 3.5
    theta, phi = (each.reshape(3, -1).repeat(2, axis=0) for each in healpy.vec2ang(towards.reshape(-1, 3)))
    psi = random.uniform(0, np.pi, (3, SAMPLES)).repeat(2, axis=0) + np.pi / 2 * (np.arange(6) % 2)[:, None]
    times = np.arange(SAMPLES)
    plate, azimuth = 0.83 * times, 1 + 0.3 * np.sin(times / 7)
    heat, own = np.cumsum(random.normal(size=SAMPLES)), random.normal(size=psi.shape)

    def each():
        return random.uniform(0.5, 1.5, (6, 1))

    signal = 2 * np.sin(3 * theta) * np.cos(2 * phi + 2 * psi + 4 * plate) + 5 * np.cos(theta)
    signal += 0.3 * np.cumsum(random.normal(size=psi.shape), axis=1) + random.normal(size=psi.shape)
    signal += 300 * each() * np.cos(2 * plate + each()) * ("plate_harmonics" in keys)
    signal += 200 * each() * azimuth**2 * ("azimuth_order" in keys)
    signal += (each() * heat + each() * own) * ("template" in keys)
    signal += sum(
        size * each() * np.cumsum(random.normal(size=SAMPLES)) for size in (30, 10)[: keys.get("common_modes", 0)]
    )
    signal[1, 40:47] = signal[2:, 320:350] = signal[:, 500:520] = signal[5, 150:300] = np.nan
    return Observed(theta, phi, psi, plate, azimuth, heat, own, signal)


def columns_of(given, keys, detector, start, stop):
    """(samples, columns), as the manual describes them."""
    own = slice(start, stop)
    across = 2 * (given.azimuth[own] - given.azimuth[own].min()) / np.ptp(given.azimuth[own]) - 1
    found = [eval_legendre(order, across) for order in range(1, keys.get("azimuth_order", 0) + 1)]
    drifts = dense.functions("legendre", keys.get("plate_drift_order", 0), stop - start).T
    for harmonic in range(1, keys.get("plate_harmonics", 0) + 1):
        found += [wave(harmonic * given.plate[own]) * drift for wave in (np.cos, np.sin) for drift in drifts]
    timelines = {"heat": given.heat[own], "own": given.own[detector, own]}
    found += [timelines[name] - timelines[name].mean() for name in keys.get("template", ())]
    return np.reshape(found, (-1, stop - start)).T


def stream_terms(all_streams):
    """G, for the streams' cosine modes, and the inverses of those modes' variances."""
    blocks, inverses = [np.zeros((len(NAMES) * SAMPLES, 0))], [np.zeros(0)]
    for streams in all_streams:
        modes = dct(np.eye(streams.padded), norm="ortho")[: streams.stop - streams.start]
        for couplings, powers in zip(streams.couplings.T, streams.mode_powers(), strict=True):
            block = np.zeros((len(NAMES), SAMPLES, streams.padded))
            block[streams.rows, streams.start : streams.stop] = couplings[:, None, None] * modes
            blocks.append(block.reshape(-1, streams.padded))
            inverses.append(1 / powers)
    return np.hstack(blocks), np.concatenate(inverses)


def dense_joint(data, sky_data, templates, streams, spectra, span, ends, mask):
    """Least squares for the sky, the baselines, the templates and the streams at once. Returns the cleaned TOD."""
    ranges = dense.baseline_ranges(data.periods, data.signal.shape[1], LENGTH)
    baselines = block_diag(*[np.ones((stop - start, 1)) for _, start, stop in ranges] * len(data.signal))
    sky = dense.pointing_matrix(sky_data, 1)
    weight = dense.sample_weights(data) * sky[:, mask > 0].any(axis=(1, 2))
    shared, inverse_powers = streams

    prior = dense.whole_prior(data, LENGTH, baselines.T @ (weight[:, None] * baselines), spectra, span, ends, ())
    sky = sky.reshape(len(sky), -1)
    design = np.hstack([baselines, templates, shared, sky])
    priors = block_diag(prior, np.zeros((templates.shape[1],) * 2), np.diag(inverse_powers), 0 * sky.T @ sky)
    normal = design.T @ (weight[:, None] * design) + priors
    scales = 1 / np.sqrt(np.where(np.diag(normal) > 0, np.diag(normal), 1))
    inverse = np.linalg.pinv(normal * scales * scales[:, None], 1e-12, hermitian=True)
    solution = scales * (inverse @ (scales * (design.T @ (weight * np.nan_to_num(data.signal).ravel()))))
    return data.signal - (design @ solution - sky @ solution[-sky.shape[1] :]).reshape(data.signal.shape)


def without_monopole(sky):
    solved = sky[0] > -1e30
    sky = sky.copy()
    sky[0, solved] -= sky[0, solved].mean()
    return sky


def mapped(given, keys, comm=None, rows=range(6), start=0, stop=SAMPLES):
    rows, times = list(rows), slice(start, stop)
    own = rows, times
    arguments = {"theta": given.theta[own], "phi": given.phi[own], "psi": given.psi[own], "sigma": SIGMA[rows]}
    arguments |= {"hwp_angle": given.plate[times], "azimuth": given.azimuth[times], "names": np.take(NAMES, rows)}
    arguments |= {"templates": {"heat": given.heat[times], "own": given.own[own]}, "template": []}
    arguments |= {"focal_plane": {"wafer": [NAMES[row][0] for row in rows]}}
    arguments |= {"periods": [each - start for each in PERIODS if start <= each < stop], "frame": "equatorial"}
    arguments |= {"fsample": 1, "fknee": 0.05, "slope": -2, "fmin": 1e-3, "kfilter": True, "base_first": LENGTH}
    return madam.make_maps(given.signal[own], **arguments | {"nside_map": 1, "cglimit": 1e-22} | keys, comm=comm)


def mapped_with_streams(given, keys):
    """Alone. The streams' couplings and spectra are the dense solver's input."""
    plans, find = [], gains.with_streams
    with mock.patch.object(gains, "with_streams", lambda *each: plans.append(find(*each)) or plans[-1]):
        return mapped(given, keys), plans[0].streams


def check(comm, keys, layouts=("time",), mask=None, tolerance=2e-5):
    given = observed(keys)
    alone, streams = mapped_with_streams(given, keys)

    chi = 2 * given.psi + 4 * given.plate
    weights = np.stack([np.ones_like(chi), *np.multiply(keys.get("efficiency", 1), [np.cos(chi), np.sin(chi)])], -1)
    weights = weights[..., : 1 if keys.get("temperature_only") else 3]
    pixels = np.where(np.isnan(given.signal), -1, healpy.ang2pix(1, given.theta, given.phi, nest=True))
    data = sky_data = dense.Data(pixels, weights, given.signal, SIGMA, PERIODS, 1)
    if keys.get("pixel_model") == "sloped":
        factors = np.insert(healpix_offsets(1, given.theta, given.phi), 0, 1, axis=-1)
        sky_data = replace(data, weights=(factors[..., None] * weights[..., None, :]).reshape(*chi.shape, -1))

    templates = block_diag(*(columns_of(given, keys, row, *span) for row in range(6) for span in SPANS))
    spectra = [dense.knee(each, 0.05, -2, 1e-3) for each in SIGMA] if keys.get("kfilter", True) else None
    is_pinned = keys.get("prior_span") == "period"
    restarts = is_pinned or "azimuth_order" in keys or "common_modes" in keys
    prior = spectra, "period" if restarts else "stream", "pinned" if is_pinned else "free"
    cleaned = dense_joint(
        data, sky_data, templates, stream_terms(streams), *prior, np.ones(12) if mask is None else mask
    )
    want = without_monopole(dense.bin_map(data, cleaned, 1))

    results = [mapped(given, keys, comm, *LAYOUTS[each][comm.rank]) for each in layouts] if comm.size > 1 else [alone]
    for result in results:
        assert result.converged
        dense.assert_close(without_monopole(result.destriped), want, tolerance)
        for name, couplings in alone.couplings.items():
            np.testing.assert_allclose(result.couplings[name], couplings, atol=1e-6)


def cases(folder):
    mask = (np.arange(12) % 5 != 1).astype(float)
    by_period = {"prior_span": "period"}
    return {
        "templates": {"keys": TEMPLATES, "layouts": LAYOUTS},
        "templates without a prior": {"keys": TEMPLATES | {"kfilter": False}},
        "the plate, with the prior across periods": {"keys": {"plate_harmonics": 2}, "layouts": LAYOUTS},
        "a stream": {"keys": {"common_modes": 1} | by_period, "layouts": LAYOUTS},
        "two streams without a prior": {"keys": {"common_modes": 2, "kfilter": False}, "layouts": ["mixed"]},
        "all": {"keys": ALL, "layouts": LAYOUTS},
        "groups by column": {"keys": ALL | by_period | {"common_mode_column": "wafer"}, "layouts": LAYOUTS},
        "one named group": {"keys": ALL | {"common_mode_group": "some: a*, b1"}, "layouts": ["detectors"]},
        "intensity in threads": {"keys": ALL | {"temperature_only": True, "nthreads": 2}},
        "masked": {"keys": ALL | {"file_inmask": folder / "mask.fits", "efficiency": 0.8}, "mask": mask},
        "sloped": {"keys": ALL | {"pixel_model": "sloped"}, "tolerance": 2e-3},
        "single precision": {"keys": ALL | {"accelerate": "always"}, "layouts": ["mixed"]},
    }


def write_mask(folder):
    healpy.write_map(folder / "mask.fits", cases(folder)["masked"]["mask"], nest=True, dtype=float)


if __name__ == "__main__":
    for case in cases(Path(sys.argv[1])).values():
        check(MPI.COMM_WORLD, **case)
    if MPI.COMM_WORLD.rank == 0:
        print("all cases ran")
