"""TOAST's files give the dense solution, or a message that names the cause."""

import itertools
import json
import shutil
import sys
from dataclasses import replace

import dense
import flacarray.hdf5
import h5py
import numpy as np
import pytest
from archives import EDGES, FSAMPLE, SPANS, Flight, write_toast
from astropy.io import fits
from dense import assert_close
from surveys import options, read_map

import madam
from madam.formats.hdf5.files import find_field
from madam.formats.hdf5.reader import FieldReader
from madam.timelines import observations


@pytest.fixture
def archive(tmp_path):
    return write_toast(tmp_path, Flight())


def opened(archive, observation=0):
    return h5py.File(archive.folder / f"obs{9 - observation}.h5", "r+")


@pytest.mark.parametrize(("plate", "storage"), [(True, "plain"), (False, "gzip"), (True, "flac")])
def test_files_give_the_dense_map(tmp_path, plate, storage):
    archive = write_toast(tmp_path, Flight(), plate, storage)
    want = dense.solve(archive.data, 7)[2]
    assert_close(archive.run(), want)
    assert_close(archive.run(recompute_pointing="always", nthreads=2), want)
    header = fits.getheader(tmp_path / "out/map.fits", 1)
    assert (header["COORDSYS"], header["POLCCONV"], header["TUNIT1"]) == ("C", "COSMO", "K")


@pytest.mark.parametrize(("noise", "tolerance"), [("analytic", 1e-6), ("focal plane", 1e-6), ("tables", 3e-2)])
def test_the_noise_model_gives_the_prior(tmp_path, noise, tolerance):
    flight = Flight()
    archive = write_toast(tmp_path, flight, noise=noise)
    want = dense.solve(archive.data, 7, spectra=flight.spectra, breaks=[EDGES[2]])[2]
    got = archive.run(kfilter=True)
    assert_close(got, want, tolerance)
    assert np.std(got - want) < 0.2 * np.std(dense.solve(archive.data, 7)[2] - want)


def test_iau_maps_have_the_other_sign_of_u(archive):
    assert_close(archive.configure(convention="IAU").run(), dense.solve(archive.data, 7)[2] * [[1], [1], [-1]])
    assert fits.getheader(archive.folder / "out/map.fits", 1)["POLCCONV"] == "IAU"


def test_a_view_flags_the_rest_and_starts_periods(archive):
    for k in range(3):
        with opened(archive, k) as file:
            times = file["shared/times"][()]
            file["intervals/scanning"] = [[times[5], times[60] - 0.1], [times[50], times[-1]]]
    inside = np.concatenate([np.isin(np.arange(s.stop - s.start), np.r_[5:50, 60:999]) for s in SPANS])
    periods = [edge + first for edge in EDGES[:-1] for first in (0, 5, 50, 60)]
    data = replace(archive.data, pixels=np.where(inside, archive.data.pixels, -1), periods=periods)
    assert_close(archive.configure(view="scanning").run(), dense.solve(data, 7)[2])


def test_a_detector_flagged_in_one_observation_and_a_bad_quaternion(archive):
    with opened(archive, 1) as file:
        file.attrs["observation_detector_flags"] = json.dumps({"D0A": 1})
        file["shared/boresight_radec"][3:5] = [[0] * 4, [np.nan] * 4]
    archive.data.pixels[0, SPANS[1]] = archive.data.pixels[:, 133:135] = -1
    assert_close(archive.run(), dense.solve(archive.data, 7)[2])


def test_overrides_and_components(archive):
    for k in range(3):
        with opened(archive, k) as file:
            file["detdata/twice"] = 2 * file["detdata/signal"][()]
    detectors = [{"name": "D*", "sigma": 3}, {"name": "D1B", "sigma": 0.5, "efficiency": 0}]
    archive.configure(detectors=detectors, components=["signal", {"name": "twice", "weight": -1}], frame="galactic")
    archive.data.weights[3, :, 1:] = 0
    data = replace(archive.data, sigma=np.array([3, 3, 3, 0.5]), signal=-archive.data.signal)
    assert_close(archive.run(to_galactic=True), dense.solve(data, 7)[2])


@pytest.fixture
def wafers(tmp_path):
    """So many detectors come and go that they share rows. One is in two observations, and one lacks its mate."""
    flight = Flight(detectors=48)
    flight.present = np.arange(48) // 16 == np.arange(3)[:, None]
    flight.present[0, 2] = flight.present[1, 20:22] = False
    flight.present[2, 5] = True
    archive = write_toast(tmp_path, flight)
    archive.flight = flight
    return archive


def solve_sparse(data, length, **settings):
    """Each observation's detectors are laid out as rows, which keeps the dense matrices small."""
    seen = [np.flatnonzero((data.pixels[:, span] >= 0).any(axis=1)) for span in SPANS]
    rows = max(map(len, seen))
    picks = np.concatenate(
        [np.tile(np.resize(s, rows)[:, None], p.stop - p.start) for s, p in zip(seen, SPANS, strict=True)], 1
    )
    used = np.concatenate(
        [np.tile((np.arange(rows) < len(s))[:, None], p.stop - p.start) for s, p in zip(seen, SPANS, strict=True)], 1
    )
    at = picks, np.arange(EDGES[-1])
    packed = replace(data, pixels=np.where(used, data.pixels[at], -1), weights=data.weights[at], signal=data.signal[at])
    return dense.solve(replace(packed, sigma=data.sigma[picks]), length, **settings)[2]


def test_observations_with_their_own_detectors_share_rows(wafers, mpirun):
    want = solve_sparse(wafers.data, 20)
    mpirun(3, "-m", "madam", "run.yaml", *options({"base_first": 20, "file_base": "base.fits"}), cwd=wafers.folder)
    assert_close(read_map(wafers.folder / "out/map.fits"), want)
    stored = madam.read_baselines(wafers.folder / "out/base.fits")
    assert sum(each.size for each in stored.values()) < 0.6 * 48 * 22 and "D1A" not in stored
    assert_close(wafers.run(base_first=20, file_base_apply="out/base.fits"), want)


@pytest.mark.parametrize(
    "settings",
    [
        {"kfilter": True, "prior_span": "period", "mode_detweight": 2, "flag_by_horn": True},
        {"noloops_time": 2, "base_second": 40},
        {"start_time": 1, "mission_time": 2, "time_unit": "pp"},
    ],
)
def test_shared_rows_change_no_output(wafers, monkeypatch, settings):
    settings = settings | {
        "base_first": 20,
        "bin_subsets": True,
        "detset": "some: D2B, D9A, D9B, D20A, D21A",
        "write_tod": True,
    }

    def outputs():
        shutil.rmtree(wafers.folder / "out", ignore_errors=True)
        sky, subset = wafers.run(**settings), read_map(next(wafers.folder.glob("out/*some*.fits")))
        with fits.open(wafers.folder / "out/obs7_destriped.fits") as hdus:
            return sky, subset, {each.name: each.data["signal"].copy() for each in hdus[1:]}

    shared = outputs()
    monkeypatch.setattr(observations, "SPARE_ROWS", 99)
    apart = outputs()
    assert_close(shared[0], apart[0])
    assert_close(shared[1], apart[1])
    assert shared[2].keys() == apart[2].keys() and len(shared[2]) == 17
    for name, values in shared[2].items():
        np.testing.assert_allclose(values, apart[2][name], atol=1e-6)


def test_check_shows_what_it_understood(archive):
    code, output = archive.command("check", "run.yaml")
    flagged = f"Flagged: {100 * np.mean(archive.data.pixels < 0):.2f} %"
    assert code == 0
    for text in ("D0A, D0B, D1A, D1B", f"3 periods at {FSAMPLE:g} Hz", "1 gaps", "equatorial", "COSMO", flagged):
        assert text in output


def cut_short(file):
    del file["shared/flags"]
    file["shared/flags"] = np.zeros(7, np.uint8)


def compress_as_version_1(file):
    del file["detdata/signal"]
    file["detdata/signal/compressed"] = np.zeros(7, np.uint8)


def slow_clock(file):
    file["shared/times"][:] = 1.6e9 + 999 + 3 * np.arange(len(file["shared/times"]))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.attrs.update(toast_format_version=3), "obs8.h5 has TOAST's format 3"),
        (lambda file: file.pop("shared/boresight_radec"), "obs8.h5 has no dataset 'shared/boresight_radec'"),
        (lambda file: file.pop("metadata/noise_model/detector_weights"), "obs8.h5 is not laid out"),
        (lambda file: file.attrs.pop("observation_detectors"), "obs8.h5 is not an observation"),
        (lambda file: file["detdata/signal"].attrs.update(units="pW"), "the units differ"),
        (cut_short, "obs8.h5: shared/flags has the shape (7,)"),
        (compress_as_version_1, "save it again"),
        (slow_clock, "time stamps do not follow"),
    ],
)
def test_damage_is_named(archive, damage, message):
    with opened(archive, 1) as file:
        damage(file)
    assert message in archive.refusal()


def test_wrong_files_are_named(archive, mpirun):
    path, whole = archive.folder / "obs7.h5", (archive.folder / "obs7.h5").read_bytes()
    (archive.folder / "obs_copy.h5").write_bytes(whole)
    assert "at the same time" in archive.refusal()
    path.write_text("text")
    assert "obs7.h5 is not an HDF5 file" in archive.refusal()
    path.write_bytes(whole[:-500])
    process = mpirun(3, "-m", "madam", "run.yaml", cwd=archive.folder, check=False)
    assert process.returncode == 2 and process.stderr.count("obs7.h5 is truncated") == 1


def test_without_the_extra_the_message_says_what_to_install(archive, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install 'madam-mapmaker[hdf5]'" in archive.refusal()


def test_any_slice_of_long_compressed_flags_while_the_caller_has_the_file_open(tmp_path):
    """The decoder fails to seek to a few of these."""
    flags = np.repeat(np.random.default_rng(0).random((2, 14_000)) < 0.01, 40, axis=1).astype(np.int32)
    with h5py.File(tmp_path / "flags.h5", "w") as file:
        flacarray.hdf5.write_array(flags, file.create_group("flags"))
        file["flags"].attrs["dtype"] = "B"
    with h5py.File(tmp_path / "flags.h5") as file:
        field, reader = find_field(file, "flags", flags.shape), FieldReader()
        for row, start in itertools.product(range(2), range(0, flags.shape[1] - 999, 4096)):
            np.testing.assert_array_equal(reader.read(field, start, start + 999, row), flags[row, start : start + 999])
