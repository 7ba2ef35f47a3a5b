"""Equations 7 to 10 with dense matrices: slow, obvious, and sharing no code with the package."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, convolution_matrix, toeplitz
from scipy.special import eval_chebyu, eval_legendre

UNSEEN = -1.6375e30


@dataclass
class Data:
    pixels: np.ndarray  # (detectors, samples), NESTED at `nside`; -1 flags
    weights: np.ndarray  # (detectors, samples, nnz)
    signal: np.ndarray
    sigma: np.ndarray  # (detectors,) or (detectors, samples)
    periods: list
    nside: int
    fsample: float = 1.0


def random_data(seed=0, detectors=4, samples=420, nside=1, periods=(0, 100, 130, 310), gaps=False, paired=True):
    """Returns the data and psi. Detectors come in orthogonal pairs, and dwell on pixels for a sample or two."""
    random = np.random.default_rng(seed)
    pixels = random.integers(0, 12 * nside**2, (detectors, samples))
    pixels[:, 1:] = np.where(random.random((detectors, samples - 1)) < 0.4, pixels[:, :-1], pixels[:, 1:])
    psi = random.uniform(0, np.pi, (detectors, samples))
    for d in range(1, detectors, 2) if paired else ():
        pixels[d], psi[d] = pixels[d - 1], psi[d - 1] + np.pi / 2
    weights = np.stack([np.ones_like(psi), np.cos(2 * psi), np.sin(2 * psi)], -1)
    sky = random.normal(size=(12 * nside**2, 3))
    drift = np.cumsum(random.normal(size=psi.shape), axis=1) * 0.3
    signal = np.sum(weights * sky[pixels], -1) + drift + random.normal(size=psi.shape)
    if gaps:
        pixels[:2, 150:240] = pixels[-1, :17] = pixels[0, 300:303] = pixels[-1, 100:130] = -1
    return Data(pixels, weights, signal, random.uniform(0.7, 1.5, detectors), list(periods), nside), psi


def knee(sigma, fknee, slope, fmin=0.0, fsample=1.0):
    return lambda f: sigma**2 / fsample * (np.maximum(f, fmin) / fknee) ** slope


def baseline_ranges(periods, samples, length):
    """(period, start, stop) of each baseline."""
    edges = [*periods, samples]
    return [
        (p, start, min(start + (length or samples), edges[p + 1]))
        for p in range(len(periods))
        for start in range(edges[p], edges[p + 1], length or samples)
    ]


def functions(family, order, size):
    x = (2 * np.arange(size) + 1) / size - 1
    angle = 2 * np.pi * np.arange(size) / size
    each = {
        "legendre": lambda k: eval_legendre(k, x),
        "polynomial": lambda k: x**k,
        "chebyshev": lambda k: eval_chebyu(k, x) * (1 - x**2) ** 0.25,
        "fourier": lambda k: np.sin((k + 1) // 2 * angle) if k % 2 else np.cos(k // 2 * angle),
    }[family]
    return np.stack([each(k) for k in range(order + 1)], 1)


def inverse_prior(spectrum, duration, size, longest, normal, ends="pinned"):
    """C_a⁻¹ of one piece, by the rules of docs/conventions.md. `normal` is the weight of a full baseline."""
    grid = 128
    while grid < 2 * longest:
        grid *= 2
    x = np.arange(grid // 2 + 1.0) / grid
    x[0] = x[1] / 4
    power = normal * sum(spectrum(np.abs(x + m) / duration) * np.sinc(x + m) ** 2 for m in range(-3, 3)) / duration
    power += 1e-6
    power = np.maximum(power, [max(np.minimum(power[: k + 1], 1e-2) * (x[: k + 1] / x[k]) ** 5) for k in range(x.size)])
    kernel = np.fft.irfft(normal / np.maximum(power, 1e-4 * min(power.max(), 1)))[: grid // 2 + 1]
    kernel[-1] /= 2
    centring = np.eye(size) - 1 / size
    if ends == "pinned":
        return centring @ toeplitz(kernel[:size]) @ centring
    reach = size if size <= 32 else min(n for k in range(30) for n in (2**k, 3 * 2**k) if n >= 2 * size) // 4
    kernel, fade = kernel[: reach + 1], reach // 4
    if reach < min(longest, grid // 2):
        kernel[kernel.size - fade :] *= np.cos(np.pi / 2 * np.arange(1, fade + 1) / (fade + 1)) ** 2
        fine = 16 << reach.bit_length()
        kernel[0] -= min((2 * np.fft.rfft(kernel, fine).real - kernel[0])[fine // (4 * reach) :].min(), 0)
    mirrored = np.pad(np.eye(size), ((reach, reach), (0, 0)), "symmetric")
    prior = centring @ convolution_matrix(np.r_[kernel[:0:-1], kernel], len(mirrored), "valid") @ mirrored @ centring
    line, x = np.arange(size), np.geomspace(1e-9, 1 / 8, 64)
    per_log = 2 * (2 * np.pi * x) ** 2 * x * spectrum(x / duration) / duration
    steps = np.sqrt(per_log[1:] * per_log[:-1]) * np.diff(np.log(x))
    drift = np.interp(-np.log(8 * size), np.log(x), np.r_[0, steps.cumsum()])
    if drift * (line @ prior @ line) > 0.3:
        prior -= np.outer(prior @ line, prior @ line) / (line @ prior @ line + 1 / drift)
    return prior


def pieces(ranges, occupied, span, duration, breaks=()):
    """Lists of baseline numbers."""
    if span == "stream":
        stream = np.searchsorted(breaks, [start for _, start, _ in ranges], "right")
        return [np.flatnonzero(stream == s) for s in np.unique(stream)]
    found = []
    for period in {p for p, _, _ in ranges}:
        full = np.array([b for b, (p, _, _) in enumerate(ranges) if p == period and occupied[b]], int)
        for run in np.split(full, np.flatnonzero(np.diff(full) - 1 >= int(60 / duration) + 1) + 1):
            found += [np.arange(run[0], run[-1] + 1)] if run.size else []
    return found


def pointing_matrix(data, nside):
    """(all samples, pixels, nnz)"""
    pixels, rows = data.pixels.ravel(), data.weights.reshape(data.pixels.size, -1)
    matrix = np.zeros((pixels.size, 12 * nside**2, rows.shape[1]))
    good = np.flatnonzero(pixels >= 0)
    matrix[good, pixels[good] // (data.nside // nside) ** 2] = rows[good]
    return matrix


def sample_weights(data):
    return np.broadcast_to(np.reshape(data.sigma, (len(data.pixels), -1)) ** -2.0, data.pixels.shape).ravel()


def pixel_inverses(matrix, weight, limit, mode=2):
    inverses = []
    for block in np.einsum("tpi,t,tpj->pij", matrix, weight, matrix):
        values = np.linalg.eigvalsh(block)
        inverse = np.zeros_like(block)
        if mode == 3 and values[-1] > 0:
            inverse[0, 0] = 1 / block[0, 0]
        elif values[-1] > 0 and (mode == 4 or values[0] >= limit * values[-1]):
            inverse = np.linalg.pinv(block, limit if mode == 4 else 0, hermitian=True)
        inverses.append(inverse)
    return np.array(inverses)


def bin_map(data, signal, nside, limit=1e-6):
    """(nnz, pixels)"""
    matrix, weight = pointing_matrix(data, nside), sample_weights(data)
    inverses = pixel_inverses(matrix, weight, limit)
    sky = np.einsum("pij,tpj,t->ip", inverses, matrix, weight * np.nan_to_num(signal).ravel(), optimize=True)
    return np.where(inverses.any(axis=(1, 2)), sky, UNSEEN)


def whole_prior(data, length, normal, spectra, span, ends, breaks):
    """C_a⁻¹ of all detectors' baselines, whose FᵀC⁻¹F is `normal`."""
    (detectors, samples), system = data.pixels.shape, np.zeros_like(normal)
    ranges = baseline_ranges(data.periods, samples, length)
    ends = ends or ("pinned" if span == "period" else "free")
    for d in range(detectors) if spectra else ():
        duration, first = length / data.fsample, d * len(ranges)
        whole = pieces(ranges, np.ones(len(ranges), bool), span, duration, breaks)
        for piece in pieces(ranges, np.diag(normal)[first:] > 0, span, duration, breaks):
            period, start, _ = ranges[piece[0]]
            spectrum = spectra[d][period] if isinstance(spectra[d], list) else spectra[d]
            full = length * sample_weights(data)[d * samples + start]
            system[np.ix_(first + piece, first + piece)] += inverse_prior(
                spectrum, duration, piece.size, max(map(len, whole)), full, ends
            )
    return system


def inverse_covariance(data, length, *, spectra=None, span="stream", ends=None, order=0, only=None):
    """PᵀC⁻¹P − PᵀC⁻¹F K⁻¹ FᵀC⁻¹P, of all detectors or `only` of one."""
    detectors, samples = data.pixels.shape
    ranges = baseline_ranges(data.periods, samples, length)
    one = block_diag(*(functions("legendre", order, stop - start) for _, start, stop in ranges))
    spread, flat = block_diag(*[one] * detectors), pointing_matrix(data, data.nside).reshape(data.pixels.size, -1)
    weight = sample_weights(data) * (data.pixels.ravel() >= 0)
    normal = spread.T @ (weight[:, None] * spread)
    inverse = np.linalg.pinv(normal + whole_prior(data, length, normal, spectra, span, ends, ()), 1e-12, hermitian=True)
    weighted = flat.T * weight * (only is None or np.arange(weight.size) // samples == only)
    return weighted @ flat - weighted @ spread @ inverse @ (weighted @ spread).T


def solve(
    data,
    length,
    *,
    spectra=None,
    span="stream",
    ends=None,
    breaks=(),
    nside_map=None,
    nside_cross=None,
    mask=None,
    pixmode=2,
    pixlim=1e-3,
    family="legendre",
    order=0,
    damping=0.0,
):
    """Returns the amplitudes (detectors, baselines · functions), the cleaned TOD and the map.

    `spectra[d]` is a spectrum, or a list with one for each period.
    """
    detectors, samples = data.pixels.shape
    nside_map, ranges = nside_map or data.nside, baseline_ranges(data.periods, samples, length)
    one = block_diag(*(functions(family, order, stop - start) for _, start, stop in ranges))
    spread = block_diag(*[one] * detectors)
    matrix, weight = pointing_matrix(data, nside_cross or nside_map), sample_weights(data)
    inverses = pixel_inverses(matrix, weight, pixlim, pixmode)
    if mask is not None:
        inverses[mask < 0.5] = 0
    weight = weight * matrix[:, inverses.any(axis=(1, 2))].any(axis=(1, 2))
    flat = matrix.reshape(len(matrix), -1)
    to_sky = flat.T @ (weight[:, None] * spread)
    from_sky = to_sky.T @ block_diag(*inverses)
    normal = spread.T @ (weight[:, None] * spread)
    system = normal + damping * np.diag(np.diag(normal)) - from_sky @ to_sky
    system += whole_prior(data, length, normal, spectra, span, ends, breaks)
    weighted = weight * np.nan_to_num(data.signal).ravel()
    values, vectors = np.linalg.eigh(system)
    kept = values > 1e-9 * normal.max()
    amplitudes = vectors[:, kept] @ (
        vectors[:, kept].T @ (spread.T @ weighted - from_sky @ (flat.T @ weighted)) / values[kept]
    )
    free = vectors[:, ~kept]  # the baselines get no weighted share of what the data leave free
    free_weights, free_modes = np.linalg.eigh(free.T @ normal @ free)
    seen = free_weights > 1e-9 * normal.max()
    free = free @ free_modes[:, seen] / np.sqrt(free_weights[seen])
    amplitudes -= free @ (free.T @ normal @ amplitudes)
    cleaned = data.signal - (spread @ amplitudes).reshape(detectors, samples)
    return amplitudes.reshape(detectors, -1), cleaned, bin_map(data, cleaned, nside_map)


def assert_close(got, want, tolerance=1e-6):
    """Relative to the rms; unsolved pixels must be the same ones."""
    got, want = np.asarray(got), np.asarray(want)
    assert got.shape == want.shape
    seen = want > -1e30
    np.testing.assert_array_equal(got > -1e30, seen)
    assert seen.any()
    assert np.sqrt(np.mean((got[seen] - want[seen]) ** 2)) <= tolerance * np.sqrt(np.mean(want[seen] ** 2))
