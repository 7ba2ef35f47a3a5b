"""Single kernels against numpy, healpy and scipy, over awkward sizes."""

import healpy
import numpy as np
import pytest
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve

from madam.destripe import pixel_matrices
from madam.destripe.baselines import BaselineGrid
from madam.destripe.pixel_matrices import Criterion, PixelRule
from madam.destripe.pointing_matrix.packed import PackedPointing, Packing
from madam.destripe.prior import fft
from madam.destripe.samples import Chunk, Samples, weight_rows
from madam.pointing import locating
from madam.pointing.frames import TO_GALACTIC
from madam.pointing.grid import Healpix
from madam.timelines.layout import even_cuts

SEEDS = st.integers(0, 2**32)


@given(SEEDS, st.integers(0, 13), st.integers(1, 3000), st.sampled_from([None, "E", "C"]))
def test_angles_to_pixels(seed, order, count, frame):
    random = np.random.default_rng(seed)
    theta = np.arccos(random.uniform(-1, 1, count))
    phi = random.uniform(-20, 20, count)
    psi = random.uniform(-50, 50, count)
    theta[::9] = random.choice([0, np.pi], theta[::9].size) * (1 - 1e-5) + random.uniform(0, 1e-5, theta[::9].size)
    pixels, q, u, *_ = locating.from_angles(
        theta, phi, psi, Healpix(1 << order), 0.3, *([TO_GALACTIC[frame]] if frame else [])
    )
    if frame:
        theta, phi = (
            healpy.Rotator(coord=[frame, "G"])(theta, phi).reshape(2, -1)
            if count > 1
            else healpy.Rotator(coord=[frame, "G"])(theta[0], phi[0])
        )
    else:
        np.testing.assert_allclose(q + 1j * u, np.exp(2j * (psi + 0.3)), atol=1e-7)
    np.testing.assert_array_equal(pixels, healpy.ang2pix(1 << order, theta, phi, nest=True))


@given(SEEDS, st.integers(1, 20_000), st.sampled_from([np.float32, np.float64]), st.integers(1, 3))
def test_fft_convolution_wraps_with_a_change_of_sign(seed, least, dtype, kinds):
    random, size = np.random.default_rng(seed), fft.size_for(least)
    taps, lanes = random.normal(size=(kinds, size // 2)), random.integers(0, kinds, 8, np.uint64)
    data = random.normal(size=(size, 8)).astype(dtype)
    kernels, wrapped = np.hstack([taps[:, :0:-1], taps])[lanes].T, np.vstack([-data, data, -data], dtype=float)
    expected = fftconvolve(wrapped, kernels, "same", axes=0)[size:-size]
    filters = np.array([fft.filter_for(each, size) for each in taps])
    fft.convolve(data.reshape(-1), *fft.plan(size, data.dtype), filters, lanes)
    assert least <= size <= 1.5 * least + 16
    assert_close(data, expected, 100 * np.finfo(dtype).eps)


@given(
    SEEDS,
    st.lists(st.integers(1, 300), min_size=1, max_size=30),
    st.booleans(),
    st.sampled_from([3, 20, 50]),
    st.sampled_from([48, 2**20, 2**28]),
)
def test_packed_pointing_is_the_sparse_matrix(seed, lengths, polarised, typical, sky_pixels):
    random, edges, count = np.random.default_rng(seed), np.cumsum([0, *lengths]), len(lengths)
    pixels = random.integers(-1, random.integers(1, 48), edges[-1]).astype(np.int32)
    q, u = random.uniform(-1, 1, (2, edges[-1])).astype(np.float32)
    pointing = PackedPointing(Packing.choose(polarised, sky_pixels, typical))
    samples = Samples(
        Chunk((0, 1), (2.0, 0.5), 0, count, 0, edges[-1]),
        edges,
        pixels,
        weight_rows(q, u) if polarised else None,
        None,
        (),
    )
    pointing.add(samples, 0, np.zeros(48, np.int64), (0, count))
    columns = 4 if polarised else 1
    matrix, good = np.zeros((48, columns, 2 * count)), pixels >= 0
    for first, weight, sign in ((0, 2.0, 1), (count, 0.5, -1)):
        for component, values in enumerate([np.ones_like(q), sign * q, sign * u][:columns]):
            np.add.at(
                matrix,
                (pixels[good], component, first + np.repeat(np.arange(count), lengths)[good]),
                weight * values[good],
            )
    amplitudes, sky, scattered, gathered = (
        random.normal(size=2 * count),
        random.normal(size=(48, columns)),
        np.zeros((48, columns)),
        np.zeros(2 * count),
    )
    pointing.scatter(amplitudes, scattered)
    pointing.gather(sky, gathered)
    np.testing.assert_allclose(scattered, matrix @ amplitudes, atol=1e-5)
    assert np.sum(scattered * sky) == pytest.approx(-gathered @ amplitudes, rel=1e-10, abs=1e-9)


@given(SEEDS, st.sampled_from([2, 3, 4]), st.sampled_from([0, 1, 2, 4]), st.floats(-7, -0.5))
def test_pixel_criteria(seed, nnz, mode, exponent):
    random, limit = np.random.default_rng(seed), 10**exponent
    axes = np.linalg.qr(random.normal(size=(200, nnz, nnz)))[0]
    values = np.sort(10 ** random.uniform(-6, 2, (200, nnz)))
    values[:20, 0] = 0
    full = np.einsum("pik,pk,pjk->pij", axes, values, axes)
    result = pixel_matrices.invert(
        np.ascontiguousarray(full[:, *np.triu_indices(nnz)]), nnz, PixelRule(Criterion(mode), limit)
    )
    figure = {0: values.prod(1), 1: values.prod(1) / values.mean(1) ** nnz}.get(mode, values[:, 0] / values[:, -1])
    kept = values >= limit * values[:, -1:] if mode == 4 else (figure >= limit)[:, None] & (values > 0)
    np.testing.assert_array_equal(result.solved, kept.any(1))
    expected = np.einsum("pik,pk,pjk->pij", axes, kept / np.where(kept, values, 1), axes)
    error = np.abs(pixel_matrices.unpack(result.triangles, nnz) - expected).max(axis=(1, 2))
    assert np.all(error <= 1e-6 * np.abs(expected).max(axis=(1, 2)))


@given(
    st.lists(st.integers(1, 200), min_size=1, max_size=12),
    st.none() | st.integers(1, 90),
    st.integers(1, 9),
    st.sampled_from([0, 2**31, 2**40]),
)
def test_baselines_and_ranks_tile_the_samples(sizes, length, ranks, origin):
    periods = origin + np.cumsum([0, *sizes])
    grid = BaselineGrid(periods, length)
    starts = [start for a, b in zip(periods, periods[1:], strict=False) for start in range(a, b, length or 999)]
    assert grid.edges(0, grid.count).tolist() == [*starts, periods[-1]]
    assert [grid.holding(start) for start in starts] == list(range(grid.count)) and [
        grid.start_of(b) for b in range(grid.count)
    ] == starts
    shares = np.diff([grid.start_of(cut) for cut in even_cuts(grid, ranks, 0.02)])
    assert shares.sum() == sum(sizes) and shares.max() <= 1.04 * sum(sizes) / ranks + grid.length + 1
