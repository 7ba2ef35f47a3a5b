"""Single kernels against numpy, healpy and scipy, over awkward sizes."""

import healpy
import numpy as np
import pytest
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.linalg import toeplitz
from scipy.signal import fftconvolve

from madam import buffers
from madam.destripe import fft, pixel_matrices
from madam.destripe.baselines import BaselineGrid
from madam.destripe.packed_pointing import PackedPointing, Packing
from madam.destripe.pieces import PIECE
from madam.destripe.pixel_matrices import Criterion, PixelRule
from madam.destripe.prior import Prior
from madam.destripe.prior_kernel import NoiseModel, baseline_spectrum, prior_taps
from madam.destripe.samples import Chunk, Samples, weight_rows
from madam.destripe.smoother import Smoother, fit_exponentials
from madam.parallel.layout import even_cuts
from madam.parallel.team import Team
from madam.parallel.workers import Workers
from madam.pointing import healpix
from madam.pointing.frames import TO_GALACTIC
from madam.spectra import KneeSpectrum

SEEDS = st.integers(0, 2**32)
WORKERS = {count: Workers(count) for count in (1, 3)}


@given(SEEDS, st.integers(0, 13), st.integers(1, 3000), st.sampled_from([None, "E", "C"]))
def test_angles_to_pixels(seed, order, count, frame):
    random = np.random.default_rng(seed)
    theta = np.arccos(random.uniform(-1, 1, count))
    phi = random.uniform(-20, 20, count)
    psi = random.uniform(-50, 50, count)
    theta[::9] = random.choice([0, np.pi], theta[::9].size) * (1 - 1e-5) + random.uniform(0, 1e-5, theta[::9].size)
    pixels, q, u = healpix.from_angles(theta, phi, psi, 1 << order, 0.3, *([TO_GALACTIC[frame]] if frame else []))
    if frame:
        theta, phi = (
            healpy.Rotator(coord=[frame, "G"])(theta, phi).reshape(2, -1)
            if count > 1
            else healpy.Rotator(coord=[frame, "G"])(theta[0], phi[0])
        )
    else:
        np.testing.assert_allclose(q + 1j * u, np.exp(2j * (psi + 0.3)), atol=1e-7)
    np.testing.assert_array_equal(pixels, healpy.ang2pix(1 << order, theta, phi, nest=True))


@given(SEEDS, st.integers(1, 20_000))
def test_fft_convolution(seed, least):
    random, size = np.random.default_rng(seed), fft.size_for(least)
    taps, lanes = random.normal(size=(3, size // 2)), random.integers(0, 3, 8)
    data = buffers.zeros((size, 16))
    data[:] = random.normal(size=data.shape)
    responses = np.fft.rfft(np.hstack([taps, np.zeros((3, 1)), taps[:, :0:-1]]))[np.tile(lanes, 2)]
    expected = np.fft.irfft(np.fft.rfft(data.T) * responses).T
    fft.convolve(data.reshape(-1), *fft.plan(size)[:2], np.array([fft.filter_for(each, size) for each in taps]), lanes)
    assert size >= least
    assert_close(data, expected, 1e-13)


def make_pieces(sizes, models=1):
    edges = np.cumsum([0, *sizes])
    return np.array(
        [(0, a, b, k % models) for k, (a, b) in enumerate(zip(edges, edges[1:], strict=False))], PIECE
    ), edges


@given(
    SEEDS,
    st.lists(st.integers(1, 40) | st.integers(1, 30_000), min_size=1, max_size=20),
    st.lists(st.integers(1, 1500), min_size=1, max_size=3),
    st.sampled_from([1, 3]),
)
def test_prior_is_the_centred_convolution(seed, sizes, reaches, threads):
    random, (pieces, edges) = np.random.default_rng(seed), make_pieces(sizes, len(reaches))
    taps = [random.normal(size=reach) for reach in reaches]
    (values, diagonal) = random.normal(size=(2, edges[-1]))
    out = np.empty(edges[-1])
    Prior(pieces, taps, 1, Team(MPI.COMM_SELF), edges[[0, -1]], WORKERS[threads]).apply(diagonal, values, out)
    for _, start, stop, model in pieces:
        own = values[start:stop]
        filtered = fftconvolve(own - own.mean(), np.concatenate([taps[model][:0:-1], taps[model]]), "same")
        np.testing.assert_allclose(out[start:stop], filtered - filtered.mean() + diagonal[start:stop] * own, atol=1e-9)


@pytest.mark.parametrize("slope", [-0.7, -1.0, -1.7, -2.5])
def test_the_cut_kernel_keeps_its_response(slope):
    spectrum = KneeSpectrum(1.0, 0.05, slope, 1e-5)
    taps = prior_taps(NoiseModel(spectrum, 0.625), 0.625, 10**7, 1e-3)
    response = (2 * np.fft.rfft(taps, 1 << 19).real - taps[0])[1:]
    exact = 1 / baseline_spectrum(spectrum, 0.625, np.fft.rfftfreq(1 << 19)[1:])
    assert 1024 < taps.size < 33_000 and response.min() >= -1e-9
    assert np.abs(response - exact).max() < 3e-3 * 0.625


@pytest.mark.parametrize("slope", [-1.0, -1.7])
def test_the_preconditioner_nearly_inverts_the_baseline_terms(slope):
    (pieces, edges), random = make_pieces([150, 7, 43]), np.random.default_rng(0)
    taps = prior_taps(NoiseModel(KneeSpectrum(1.0, 0.05, slope, 1e-5), 1.0), 1.0, 150, 1e-4)
    normals = random.choice([0, 0.5, 1.0], (1, edges[-1]), p=[0.1, 0.1, 0.8])
    terms = np.diag(normals[0])
    for _, start, stop, _ in pieces:
        centring = np.eye(stop - start) - 1 / (stop - start)
        terms[start:stop, start:stop] += centring @ toeplitz(taps[: stop - start]) @ centring
    smoother, inverse = Smoother(normals, pieces, [fit_exponentials(taps, 1.0)], WORKERS[3]), np.zeros_like(terms)
    products = [smoother.apply(unit, row) for unit, row in zip(np.eye(edges[-1]), inverse, strict=True)]
    np.testing.assert_allclose(products, np.diag(inverse), rtol=1e-10)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-12)
    eigenvalues = np.linalg.eigvals(inverse @ terms).real
    assert np.percentile(np.abs(eigenvalues - 1), 90) < 0.08
    assert eigenvalues.min() > 0.5 and eigenvalues.max() < 2  # the ends of the pieces are only roughly right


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
