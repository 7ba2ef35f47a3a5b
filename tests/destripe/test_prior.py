"""The prior and its preconditioner against dense matrices and the true covariance."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.linalg import toeplitz
from scipy.signal import fftconvolve

from madam.destripe.prior import recursion
from madam.destripe.prior.convolution import TREND, Convolution, Ends
from madam.destripe.prior.exponentials import fit_exponentials
from madam.destripe.prior.layout import PriorLayout
from madam.destripe.prior.operator import PinnedPrior
from madam.destripe.prior.pieces import PIECE, Parts, PieceTotals, split_among_data
from madam.destripe.prior.preconditioner import PriorPreconditioner
from madam.destripe.prior.taps import NoiseModel, baseline_spectrum, prior_response, taps_of
from madam.destripe.prior.terms import PriorTerms
from madam.noise.spectra import KneeSpectrum
from madam.parallel.team import Team
from madam.parallel.workers import Workers

SEEDS = st.integers(0, 2**32)
WORKERS = {count: Workers(count) for count in (1, 3)}
ALONE = Team(MPI.COMM_SELF)
SIZES = st.lists(st.integers(1, 40) | st.integers(1, 30_000), min_size=1, max_size=20)


def make_pieces(sizes, models=1):
    edges = np.cumsum([0, *sizes])
    return np.array([(0, edges[k], edges[k + 1], k % models) for k in range(len(sizes))], PIECE), edges[[0, -1]]


def prior_terms(spectrum, sizes, normals, free):
    pieces, bounds = make_pieces(sizes)
    stretches = PriorLayout(pieces, [NoiseModel(spectrum, 1.0)], False, free, 1.0, max(sizes), ALONE, bounds)
    rows, totals = normals.reshape(1, -1), stretches.totals(1)
    terms = PriorTerms(rows, stretches, totals, WORKERS[3])
    preconditioner = PriorPreconditioner(rows, stretches, totals, ALONE.with_threads(3))
    return SimpleNamespace(apply=terms.apply, precondition=preconditioner.apply)


def matrix_of(apply, size):
    matrix = np.zeros((size, size))
    for unit, row in zip(np.eye(size), matrix, strict=True):
        apply(unit, row)
    return matrix


def symmetric(taps):
    return np.concatenate([taps[:0:-1], taps])


@given(SEEDS, SIZES, st.lists(st.integers(1, 1500), min_size=1, max_size=3), st.sampled_from([1, 3]))
def test_pinned_prior_is_the_centred_convolution(seed, sizes, reaches, threads):
    random, (pieces, bounds) = np.random.default_rng(seed), make_pieces(sizes, len(reaches))
    taps = [random.normal(size=reach) for reach in reaches]
    (values, diagonal), out = random.normal(size=(2, bounds[1])), np.empty(bounds[1])
    prior = PinnedPrior(pieces, taps, PieceTotals(pieces, 1, ALONE, bounds), ALONE, bounds, WORKERS[threads])
    prior.apply(diagonal, values[None], out)
    for _, start, stop, model in pieces:
        own = values[start:stop]
        filtered = fftconvolve(own - own.mean(), symmetric(taps[model]), "same")
        np.testing.assert_allclose(out[start:stop], filtered - filtered.mean() + diagonal[start:stop] * own, atol=1e-9)


@given(SEEDS, SIZES, st.sampled_from([Ends.MIRRORED, Ends.NEGATED]))
def test_convolution_with_reflecting_ends(seed, sizes, ends):
    random, (pieces, bounds) = np.random.default_rng(seed), make_pieces(sizes, len(sizes))
    taps = [random.normal(size=1 + random.integers(min(size, 1500) + 1)) for size in sizes]
    (values, added), out = random.normal(size=(2, bounds[1])), np.empty(bounds[1])
    convolution = Convolution(pieces, taps, ends, ALONE, bounds, WORKERS[3])
    convolution.apply(values[None], np.zeros(len(sizes), TREND), None, added, out)
    for _, start, stop, model in pieces:
        own = values[start:stop]
        filtered = fftconvolve(np.r_[ends * own[::-1], own, ends * own[::-1]], symmetric(taps[model]), "same")
        np.testing.assert_allclose(out[start:stop], filtered[own.size : -own.size] + added[start:stop], atol=1e-9)


@pytest.mark.parametrize("slope", [-0.7, -1.0, -1.7, -2.5])
def test_the_cut_kernel_keeps_its_response(slope):
    model = NoiseModel(KneeSpectrum(1.0, 0.05, slope, 1e-5), 0.625)
    taps = taps_of(prior_response(model, 0.625, 10**7), 0.625, 10**7, 1e-3)
    response = (2 * np.fft.rfft(taps, 1 << 19).real - taps[0])[1:]
    exact = 1 / (0.625 * baseline_spectrum(model.spectrum, 0.625, np.fft.rfftfreq(1 << 19)[1:]) + 1e-6)
    assert 1024 < taps.size < 33_000 and response.min() >= -1e-9
    assert np.all(np.abs(response - exact) < 3e-3 + 1e-4 * exact)


@pytest.mark.parametrize("fknee", [0.02, 0.3])
@pytest.mark.parametrize("slope", [-0.5, -1.0, -1.7, -2.5, -3.0, -3.5])
@pytest.mark.parametrize("size", [40, 150])
def test_free_ends_give_the_map_noise_of_the_true_covariance(size, slope, fknee):
    """The expected noise, over all realisations, of a map from many pieces with one sample a baseline."""
    spectrum, random = KneeSpectrum(1.0, fknee, slope, 1e-5), np.random.default_rng(0)
    x = np.fft.rfftfreq(1 << 19)
    covariance = np.fft.irfft(sum(spectrum(np.abs(x + m)) * np.sinc(x + m) ** 2 for m in range(-3, 3)))[:size]
    centring = np.eye(size) - 1 / size
    covariance = centring @ toeplitz(covariance - covariance[0]) @ centring
    steps = (random.random((20, size)) < 0.4) * random.choice([1, 3, 7, 9], (20, 1))
    pointing = np.eye(40)[(steps.cumsum(axis=1) + random.integers(40, size=(20, 1))) % 40]

    def map_noise(terms):
        weighted = (np.eye(size) - np.linalg.inv(terms)) @ pointing
        to_map = weighted @ np.linalg.pinv(np.einsum("kti,ktj->ij", pointing, weighted), 1e-10)
        return np.sqrt(np.sum(to_map * ((covariance + np.eye(size)) @ to_map)))

    best = map_noise(np.eye(size) + np.linalg.pinv(covariance, 1e-15, hermitian=True))
    free, pinned = (matrix_of(prior_terms(spectrum, [size], np.ones(size), each).apply, size) for each in (True, False))
    np.testing.assert_allclose(free, free.T, atol=1e-9 * free.max())
    assert 0.999 * best < map_noise(free) < 1.03 * best
    assert map_noise(pinned) > 2 * best or slope > -3 or fknee < 0.3


@given(SEEDS, st.lists(st.integers(1, 90), min_size=1, max_size=10), st.floats(-5, -0.5), st.sampled_from(list(Ends)))
def test_the_recursion_solves_for_its_exponentials(seed, sizes, slope, ends):
    random, (pieces, bounds) = np.random.default_rng(seed), make_pieces(sizes)
    fit = fit_exponentials(prior_response(NoiseModel(KneeSpectrum(1.0, 0.1, slope), 1.0), 1.0, 100))
    normals, values, out = (
        7 * random.choice([0.1, 1], (1, bounds[1])),
        random.normal(size=bounds[1]),
        np.empty(bounds[1]),
    )
    recursion.Recursion(normals, pieces, Parts.of(pieces, bounds[1]), [fit], [7.0], ends, WORKERS[3]).apply(values, out)
    taps = np.r_[fit.centre, fit.poles ** np.arange(900)[:, None] @ fit.amplitudes]
    for _, start, stop, _ in pieces:
        own, images = out[start:stop], 2 * (450 // (stop - start) + 1)
        extended = np.concatenate(
            [(own[::-1] if k % 2 else own) * int(ends) ** abs(k) for k in range(-images, images + 1)]
        )
        filtered = fftconvolve(extended, symmetric(taps), "same")[images * own.size :][: own.size]
        np.testing.assert_allclose(normals[0, start:stop] * own + 7 * filtered, values[start:stop], atol=2e-3)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize(
    "fknee, slope", [(0.05, -1.0), (0.05, -1.7), (0.3, -2.5), (0.05, -3.5), (1e-5, -2.0), (0.0, -1.0)]
)
def test_the_preconditioner_nearly_inverts_the_baseline_terms(fknee, slope, free):
    normals = np.random.default_rng(0).choice([0, 0.5, 1.0], 200, p=[0.1, 0.1, 0.8])
    normals[20:45] = 0
    terms = prior_terms(KneeSpectrum(1.0, fknee, slope, 1e-5), [150, 7, 43], normals, free)
    inverse = matrix_of(terms.precondition, 200)
    np.testing.assert_allclose([terms.precondition(unit, np.zeros(200)) for unit in np.eye(200)], np.diag(inverse))
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-9)
    np.testing.assert_allclose(inverse @ normals, 1, atol=1e-5)
    eigenvalues = np.linalg.eigvals(inverse @ matrix_of(terms.apply, 200)).real
    assert np.percentile(eigenvalues, 5) > 0.5 and eigenvalues.min() > 0.02 and eigenvalues.max() < 1.5


def test_gaps_where_a_long_piece_would_be_cut_cost_few_steps():
    size, random = 40 * recursion.BLOCK, np.random.default_rng(0)

    def steps(gap_centres):
        normals, draws = np.ones(size), np.random.default_rng(1)
        for centre in gap_centres:
            normals[centre - draws.integers(600) : centre + draws.integers(600)] = 0
        terms = prior_terms(KneeSpectrum(1.0, 0.05, -1.7, 1e-5), [size], normals, True)
        residual, direction, work = normals * np.cumsum(random.normal(size=size)), np.zeros(size), np.zeros(size)
        first = rz = terms.precondition(residual, direction)
        for count in range(200):
            if rz < 1e-14 * first:
                return count
            terms.apply(direction, work)
            residual -= rz / (direction @ work) * work
            last, rz = rz, terms.precondition(residual, work)
            direction = work + rz / last * direction

    cuts = recursion.BLOCK * np.arange(1, 40)
    assert steps(cuts) <= steps(cuts + 3000) + 3


@given(SEEDS, SIZES, st.integers(1, 400))
def test_cuts_among_data_cover_each_piece_once(seed, sizes, most):
    random, (pieces, bounds) = np.random.default_rng(seed), make_pieces(sizes)
    normals = 1.0 * (np.cumsum(random.random((1, bounds[1])) < 0.003, axis=1) % 2)
    which, starts, stops = split_among_data(Parts.of(pieces, bounds[1]), pieces, np.ones(1), most, normals)
    assert np.array_equal(np.append(0, stops), np.append(starts, bounds[1])) and (stops - starts).max() <= 9 * most
    assert np.all((pieces["start"][which] <= starts) & (starts < stops) & (stops <= pieces["stop"][which]))
