"""The ground workload behind a half-wave plate, with the plate's signal, ground pickup and a common mode."""

import numpy as np
from ground import FSAMPLE, NET, SWEEP_SECONDS, THROW, GroundWorkload

PLATE_HZ = 1.96
HARMONICS = {1: 10e-3, 2: 100e-3, 3: 3e-3, 4: 20e-3, 6: 2e-3}  # K
ALL_THREE = {"azimuth_order": 8, "plate_harmonics": 6, "plate_drift_order": 1, "common_modes": 1}


def with_contaminants(arguments: dict, workload: GroundWorkload, observations: range) -> dict:
    """For `make_maps`. `signal` stays clean, and `contaminated` is to take its place."""
    times = np.arange(workload.samples) / FSAMPLE
    sweeps = [np.abs((times / SWEEP_SECONDS + 0.37 * each) % 2 - 1) - 0.5 for each in observations]
    plate = 2 * np.pi * PLATE_HZ * times % (2 * np.pi)
    contaminated = arguments["signal"].reshape(workload.detectors, len(observations), -1).copy()

    for k, (observation, sweep) in enumerate(zip(observations, sweeps, strict=True)):
        random = np.random.default_rng(observation)
        frequencies = np.maximum(np.fft.rfftfreq(4 * times.size, 1 / FSAMPLE), 1e-3)
        white = np.fft.rfft(random.normal(size=4 * times.size)) * NET * FSAMPLE**0.5
        common = np.fft.irfft(white * (frequencies / 2) ** -1.35)[: times.size]
        waves = np.array([size * wave(order * plate) for order, size in HARMONICS.items() for wave in (np.cos, np.sin)])
        shapes = np.vstack(
            [waves, 0.01 * waves * np.linspace(-0.5, 0.5, times.size), 3e-3 * np.sin(6 * sweep), 3e-3 * sweep**2]
        )
        contaminated[:, k] += random.normal(size=(workload.detectors, len(shapes))) @ shapes
        contaminated[:, k] += np.outer(1 + 0.01 * random.normal(size=workload.detectors), common)

    angles = {"azimuth": 2 + THROW * np.concatenate(sweeps), "hwp_angle": np.tile(plate, len(observations))}
    return arguments | angles | {"contaminated": contaminated.reshape(workload.detectors, -1), "prior_ends": "free"}
