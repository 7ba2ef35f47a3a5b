"""libmadam's calls on one rank. tests/test_ranks.py runs them on several."""

import gc
import weakref
from dataclasses import replace
from pathlib import Path

import dense
import numpy as np
import pytest
from astropy import units
from calls import arguments, total_psd
from dense import assert_close, knee, random_data
from mpi4py import MPI
from surveys import read_map

import libmadam_wrapper as wrapper
from madam import InputError
from madam.parallel.resources import resident_memory

SAMPLES = Path(__file__).parents[2] / "shared" / "samples"
LIBMADAM_KEYS = """
info nthreads nsubchunk isubchunk time_unit base_first nshort nside_map nside_cross nside_submap
good_baseline_fraction concatenate_messages allreduce reassign_submaps pixmode_map pixmode_cross pixlim_map
pixlim_cross incomplete_matrices allow_decoupling kfirst basis_func basis_order iter_min iter_max cglimit fsample
mode_detweight flag_by_horn write_cut checknan sync_output skip_existing temperature_only force_pol
noise_weights_from_psd radiometers psdlen psd_down psd_downsample kfilter diagfilter unaligned_fft precond_width_min
precond_width_max use_fprecond use_cgprecond rm_monopole path_output file_root write_map write_binmap write_hits
write_matrix write_wcov write_base write_mask write_leakmatrix unit_tod file_gap_out file_mc write_tod file_inmask
file_spectrum file_gap binary_output nwrite_binary file_covmat detset detset_nopol survey bin_subsets mcmode
detector
"""


@pytest.fixture
def call(tmp_path):
    def run(arrays, **pars):
        defaults = {
            "fsample": 1.0 * units.Hz,
            "base_first": 7.0,
            "nside_map": 1,
            "cglimit": "1d-24",
            "info": 0,
            "path_output": tmp_path,
            "file_root": "!m",
        }
        wrapper.destripe(MPI.COMM_WORLD, defaults | pars, **arrays)
        return read_map(tmp_path / "m_map.fits") if pars.get("write_map", True) is True else None

    yield run
    wrapper.clear_caches()


def test_destripes_in_place_and_leaves_the_pointing(call):
    data, _ = random_data(gaps=True)
    data.weights[2, 50:60] = 0
    arrays = arguments(data)
    for name in ("pixels", "pixweights", "timestamps"):
        arrays[name].flags.writeable = False
    sky = call(arrays, write_tod=np.True_)
    data.pixels[2, 50:60] = -1
    _, cleaned, expected = dense.solve(data, 7)
    assert_close(sky, expected)
    assert_close(arrays["signal"].reshape(4, -1), cleaned)


@pytest.mark.parametrize("nnz", [1, 2, 3, 5])
def test_any_number_of_pointing_weights(call, nnz):
    data, _ = random_data()
    data.weights = (
        np.random.default_rng(1).normal(size=(4, 420, nnz)).astype("f4").astype(float)
        if nnz > 1
        else data.weights[..., :1]
    )
    assert_close(call(arguments(data)), dense.solve(data, 7)[2])


def test_calibrated_detectors_beside_plain_ones(call):
    data, _ = random_data()
    data.weights[2] *= 1.2
    data.weights[3, :, 1:] *= 0.01
    sky, expected = call(arguments(data)), dense.solve(data, 7)[2]
    expected[0] += np.mean(sky[0] - expected[0])
    assert_close(sky, expected, 3e-6)


@pytest.mark.parametrize("from_psd", [False, True])
def test_psds_that_change_with_time(call, from_psd):
    data, _ = random_data(gaps=True)
    levels, spectra = (1.0, 2.5), [knee(1, 0.05, -2), knee(1, 0.02, -1.5)]
    tables = [total_psd(level, spectrum) for level, spectrum in zip(levels, spectra, strict=True)]
    arrays = arguments(data) | {
        "npsd": [2] * 4,
        "psdstarts": [0, 120] * 4,
        "psdvals": np.tile(np.concatenate([table for table, _ in tables]), 4),
    }
    if from_psd:
        data.sigma = np.tile(np.sqrt(np.where(np.arange(420) < 130, *levels)), (4, 1))
    of_period = [tables[0][1]] * 2 + [tables[1][1]] * 2
    assert_close(
        call(arrays, kfilter="T", noise_weights_from_psd=from_psd),
        dense.solve(data, 7, spectra=[of_period] * 4, span="period")[2],
    )


def test_white_level_of_bolometers(call, tmp_path):
    data, _ = random_data()
    psd = {"psdfreqs": np.array([0.01, 1, 4, 10, 50.0]), "psdvals": np.tile([90, 3, 2, 2.5, 0.1], 4)}
    call(
        arguments(data) | psd,
        fsample=100,
        base_first=0.07,
        radiometers=False,
        noise_weights_from_psd=True,
        write_matrix=True,
    )
    assert_close(read_map(tmp_path / "m_wcov_inv.fits")[0], np.bincount(data.pixels.ravel()) / (2 * 100), 1e-3)


def test_zero_weight_and_nearly_empty_periods_are_skipped(call, tmp_path):
    data, _ = random_data(samples=4000, periods=(0, 3000))
    data.pixels[0, 2:3000] = data.pixels[1, 3:3000] = -1
    arrays = arguments(data)
    arrays["weights"][3], arrays["signal"][-100:], arrays["psdvals"][-5:] = 0, 1e30, np.nan
    assert np.abs(call(arrays, write_hits=True, kfilter=True)).max() < 100
    assert read_map(tmp_path / "m_hmap.fits").sum() == 1000 + 1003 + 4000


def test_incomplete_and_decoupled_matrices(call):
    data, _ = random_data(paired=False)
    data.weights[data.pixels == 3] = [1, 0, 0]
    assert np.all(call(arguments(data), kfirst=False)[:, 3] < -1e30)
    assert_close(
        call(arguments(data), kfirst=False, incomplete_matrices=True)[:, 3],
        [*dense.bin_map(replace(data, weights=data.weights[..., :1]), data.signal, 1)[:, 3], 0, 0],
    )
    data, _ = random_data(paired=False)
    data.weights[:2, :, 1:], data.weights[2:, :, 0] = 0, 0  # demodulated, with far noisier intensity
    data.sigma[:2] *= 1e4
    with pytest.raises(InputError, match="No pixel"):
        call(arguments(data), kfirst=False)
    assert_close(
        call(arguments(data), kfirst=False, allow_decoupling=True), dense.bin_map(data, data.signal, 1, limit=1e-12)
    )


@pytest.mark.slow
def test_monte_carlo_calls(call, tmp_path, capsys):
    data, _ = random_data(gaps=True)
    arrays = arguments(data)
    arrays["signal"] = arrays["signal"][::-1].copy()
    call(arrays, mcmode=True, kfilter=True, write_hits=True)
    held = weakref.ref(arrays["pixweights"])
    del arrays
    gc.collect()
    assert held() is None

    def cached(folder):
        fresh = arguments(data)
        wrapper.destripe_with_cache(
            MPI.COMM_WORLD,
            *(fresh[name] for name in ("timestamps", "pixels", "pixweights", "signal")),
            bytes(tmp_path / folder),
        )
        return read_map(tmp_path / folder / "m_map.fits")

    spectra = [total_psd(1.0, knee(1, 0.05, -2))[1]] * 4
    assert_close(cached("next"), dense.solve(data, 7, spectra=spectra, span="period")[2])
    assert not (tmp_path / "next/m_hmap.fits").exists() and "reused" not in capsys.readouterr().err
    before = resident_memory()
    for _ in range(50):
        cached("next")
    gc.collect()
    assert resident_memory() - before < 3e6
    data.pixels[1, 5:40] = -1  # other flags must not meet the old matrices
    assert_close(cached("other"), dense.solve(data, 7, spectra=spectra, span="period")[2])
    assert "nothing could be reused" in capsys.readouterr().err
    wrapper.clear_caches()
    with pytest.raises(InputError, match="mcmode"):
        cached("none")


def test_calls_of_different_sizes_follow_each_other(call):
    for nside, samples, settings in (
        (2, 500, {"mcmode": True}),
        (1, 320, {"temperature_only": True}),
        (1, 420, {"mcmode": True}),
    ):
        data, _ = random_data(nside=nside, samples=samples)
        arrays = arguments(data)
        data.weights = data.weights[..., : 1 if "temperature_only" in settings else 3]
        assert_close(call(arrays, nside_map=nside, **settings), dense.solve(data, 7)[2])


@pytest.mark.parametrize(
    "name, index, value, expected",
    [
        ("pixels", 500, 12, "'d1': sample 80 has pixel 12"),
        ("pixels", 5, -2, "'d0'.* pixel -2"),
        ("pixweights", 3 * 900, np.nan, "'d2'.*sample 60"),
        ("weights", 3, -1, "'d3' has weight -1"),
        ("weights", 1, np.inf, "'d1' has weight inf"),
        ("periods", 1, 999, "periods must"),
        ("psdfreqs", 3, 7, "psdfreqs must"),
        *((name, None, None, name) for name in ("pixels", "pixweights", "signal", "weights", "psdvals", "npsd")),
    ],
)
def test_bad_arrays(call, name, index, value, expected):
    arrays = arguments(random_data()[0])
    if index is None:
        arrays[name] = arrays[name][:-1]
    else:
        arrays[name][index] = value
    with pytest.raises(InputError, match=expected):
        call(arrays, kfilter=True)


def test_every_key_of_libmadam_is_known_and_in_the_manual(call):
    from madam.config import load

    manual = (Path(__file__).parents[1] / "docs" / "toast.md").read_text()
    for key in LIBMADAM_KEYS.split():
        assert load.load("libmadam", load.from_mapping({key: ""}, "pars")).kfirst
        assert f"`{key}`" in manual, key


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="the users' parameter files are not part of the project")
def test_settings_that_users_wrote(tmp_path):
    data, _ = random_data()
    for path in SAMPLES.glob("*.par"):
        pars = dict(map(str.strip, line.split("=")) for line in path.read_text().splitlines() if line.strip())
        wrapper.destripe(
            MPI.COMM_WORLD,
            pars | {"info": 0, "path_output": tmp_path / path.stem, "write_cut": True},
            **arguments(data),
        )
        assert list((tmp_path / path.stem).glob("madam_*.fits"))


def test_a_skipped_detector_leaves_its_horn_mate_alone(call):
    data, _ = random_data()
    data.pixels[1] = -1
    arrays = arguments(data) | {"dets": ["1a", "1b", "2a", "2b"]}
    arrays["weights"][1] = 0
    data.sigma[2:] = np.sqrt(np.mean(data.sigma[2:] ** 2))
    assert_close(call(arrays, mode_detweight=2, flag_by_horn=True), dense.solve(data, 7)[2])


def test_overflow_is_not_convergence(call):
    arrays = arguments(random_data()[0])
    arrays["signal"][9] = 1e200
    with pytest.raises(InputError, match="overflows"):
        call(arrays)


def test_what_libmadam_accepts_is_accepted(call, capsys):
    data, _ = random_data()
    plain = arguments(data)
    expected = call(plain, kfilter=True)
    spare = {name: np.tile(plain[name], 2) for name in ("weights", "npsd", "psdstarts", "psdvals")}
    at_zero = {
        "psdfreqs": np.append(0, plain["psdfreqs"]),
        "psdvals": np.insert(plain["psdvals"].reshape(4, -1), 0, np.inf, axis=1),
    }
    for changes, warning in ((spare, "first 4"), ({"periods": plain["periods"][1:]}, "start with 0"), (at_zero, "")):
        assert_close(call(plain | changes, kfilter=True), expected)
        assert warning in capsys.readouterr().err
    comments = {"base_first": 3, "nshort": "7 # later", "kfilter": "T ! prior", "file_root": "!m  # root"}
    assert_close(call(plain, **comments), expected)
    assert_close(call(plain, kfilter=True, mode_detweight=2), expected)
    assert "no two detectors share a horn" in capsys.readouterr().err
    unused = {"psdfreqs": np.zeros(3), "psdvals": np.full(5, np.nan), "psdstarts": [9, 1]}
    assert_close(call(plain | unused, base_first=-1), dense.solve(data, None)[2])


def test_psds_out_of_order_and_without_power(call, capsys):
    data, _ = random_data()
    table, spectrum = total_psd(1.0, knee(1, 0.05, -2))
    psds = {"npsd": [3, 1, 1, 1], "psdstarts": [310, 0, 130, 0, 0, 0], "psdvals": np.outer([1, 1, 0, 1, 1, 1], table)}
    sky = call(arguments(data) | psds, kfilter=True)
    data.pixels[0, 130:310] = -1
    assert_close(sky, dense.solve(data, 7, spectra=[spectrum] * 4, span="period")[2])
    assert "'d0' has a PSD without any power" in capsys.readouterr().err
    with pytest.raises(InputError, match="no weight"):
        call(arguments(data) | psds | {"psdvals": 0 * psds["psdvals"]}, kfilter=True)


def test_the_monopole_rule_holds_for_any_weights_and_spares_q(call, capsys):
    data, _ = random_data()
    data.weights[..., 1:] *= 1.01
    spectra = [total_psd(1.0, knee(1, 0.05, -2))[1]] * 4
    assert_close(call(arguments(data), kfilter=True), dense.solve(data, 7, spectra=spectra, span="period")[2])
    data.weights = data.weights[..., 1:]
    assert_close(call(arguments(data), rm_monopole=True), dense.solve(data, 7)[2])
    assert "rm_monopole has no effect" in capsys.readouterr().err
