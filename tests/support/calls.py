"""Test data as the arguments of a libmadam call."""

import numpy as np
from dense import knee

FREQUENCIES = np.append(np.geomspace(1e-4, 0.5, 60), [1, 10])


def total_psd(white, correlated):
    """A table that reaches the white level at fsample/2, and the correlated part by libmadam's rule."""
    table = white + np.where(FREQUENCIES < 0.5, correlated(FREQUENCIES), 0)

    def excess(f):
        total = np.exp(np.interp(np.log(f), np.log(FREQUENCIES), np.log(table)))
        return np.where(total > white * (1 + 1e-6), total - white, 1e-6 * total)

    return table, excess


def arguments(data, detectors=None, start=0, stop=None):
    detectors = list(range(len(data.pixels))) if detectors is None else detectors
    own = slice(start, stop)
    times = np.arange(data.pixels.shape[1], dtype=float)[own]
    return {
        "dets": [f"d{d}" for d in detectors],
        "weights": data.sigma[detectors] ** -2,
        "timestamps": times,
        "pixels": data.pixels[detectors, own].astype(np.int32).flatten(),
        "pixweights": data.weights[detectors, own].astype(np.float32).flatten(),
        "signal": data.signal[detectors, own].flatten(),
        "periods": np.array([p - start for p in data.periods if start <= p < start + times.size], np.int64),
        "npsd": np.ones(len(detectors), np.int64),
        "psdstarts": np.zeros(len(detectors)),
        "psdfreqs": FREQUENCIES.copy(),
        "psdvals": np.tile(total_psd(1.0, knee(1, 0.05, -2))[0], len(detectors)),
    }
