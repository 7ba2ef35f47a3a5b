"""litebird_sim's files give the dense solution, or a message that names the cause."""

from dataclasses import replace

import dense
import h5py
import numpy as np
import pytest
from archives import EDGES, PLATE_SPEED, PLATE_START, ROW_RATE, Flight, write_litebird
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation, Slerp
from surveys import read_map

from madam.pointing import boresight, frames


def opened(archive, number):
    return h5py.File(archive.folder / f"litebird_tod{number:04d}.h5", "r+")


@pytest.mark.parametrize(
    "form",
    [{}, {"plate": False, "parts": 2}, {"angles": True, "parts": 4}, {"angles": True, "plate": False}, {"dates": True}],
)
def test_files_give_the_dense_map_with_their_own_prior(tmp_path, form):
    flight = Flight()
    archive = write_litebird(tmp_path, flight, **form)
    want = dense.solve(archive.data, 7, spectra=flight.spectra, breaks=[EDGES[2]])[2]
    assert_close(archive.run(kfilter=True), want)
    assert_close(archive.configure(pointing="quaternions").run(kfilter=True, recompute_pointing="always"), want)


def test_one_component_on_more_ranks_than_files(tmp_path, mpirun):
    archive = write_litebird(tmp_path, Flight())
    mpirun(4, "-m", "madam", "run.yaml", "--set=tod=noise", cwd=tmp_path)
    assert_close(read_map(tmp_path / "out/map.fits"), dense.solve(archive.data, 7)[2] / 4)


def test_a_detector_quaternion_that_changes_with_time(tmp_path):
    flight = Flight()
    archive = write_litebird(tmp_path, flight)
    for number in range(3):
        with opened(archive, number) as file:
            del file["rot_quaternion_0001"]
            file["rot_quaternion_0001"] = np.tile(flight.sights.as_quat()[1], (len(flight.rows), 1))
            file["rot_quaternion_0001"].attrs.update(sampling_rate_hz=ROW_RATE, start_time=50.0)
    assert_close(archive.run(), dense.solve(archive.data, 7)[2])


def test_the_plate_goes_on_where_ranks_split_an_observation(tmp_path):
    flight = Flight()
    flight.plate[: EDGES[2]] = PLATE_START + PLATE_SPEED * flight.times[: EDGES[2]]
    archive = write_litebird(tmp_path, flight)
    want = dense.solve(archive.data, 7)[2]
    with opened(archive, 1) as file:
        file.attrs.update(mpi_rank=1, local_index=0)
    assert_close(archive.run(), want)

    with opened(archive, 2) as file:  # with one file to a rank, they may as well be three observations
        file.attrs.update(mpi_rank=2, local_index=0)
    assert "plate_restarts = observation" in archive.command("run.yaml")[1]
    assert_close(archive.configure(plate_restarts="observation").run(), want)


def test_flag_runs_must_add_up_unless_they_are_ignored(tmp_path):
    flight = Flight()
    flight.bad[:] = False
    archive = write_litebird(tmp_path, flight)
    with opened(archive, 1) as file:
        file["flags_0002"][0, 0] = 100
    assert "litebird_tod0001.h5: the runs of flags_0002 add up to 100 samples, not 180" in archive.refusal()
    assert_close(archive.configure(flag_mask=0).run(), dense.solve(archive.data, 7)[2])


def test_microkelvins_scale_the_weights(tmp_path):
    archive = write_litebird(tmp_path, Flight())
    archive.run(file_wcov="!wcov.fits")
    in_kelvins = read_map(tmp_path / "out/wcov.fits")
    for number in range(3):
        with opened(archive, number) as file:
            file["tod"].attrs["units"] = "uK_CMB"
    assert "the units differ" in archive.refusal()
    want = dense.solve(replace(archive.data, signal=0.75 * archive.data.signal), 7)[2]
    assert_close(archive.run(tod="tod", file_wcov="!wcov.fits"), want)
    assert_close(read_map(tmp_path / "out/wcov.fits"), 1e12 * in_kelvins)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.pop("pointing_provider_rot_quaternion"), "Call prepare_pointings"),
        (lambda file: file.pop("noise"), "0001.h5 has no dataset 'noise'"),
        (lambda file: file.copy("noise", "dipole"), "has the component 'dipole'"),
        (lambda file: file["pointing_provider_rot_quaternion"].attrs.update(start_time=999.0), "does not cover"),
        (lambda file: file["noise"].attrs.update(sampling_rate_hz=3.0), "Map one rate at a time"),
    ],
)
def test_damage_is_named(tmp_path, damage, message):
    archive = write_litebird(tmp_path, Flight())
    with opened(archive, 1) as file:
        damage(file)
    assert message in archive.refusal()


@given(st.integers(0, 999), st.floats(0.05, 3), st.floats(0, 2), st.integers(0, 9))
def test_slerp_and_euler_angles_are_scipys(seed, rate, offset, start):
    rows = np.random.default_rng(seed).normal(size=(70, 4))
    want = Slerp(np.arange(70), Rotation.from_quat(rows))(offset + rate * np.arange(start, 20))
    first = int(offset + rate * start)
    got = boresight.slerp(rows[first:], first, offset, rate, start, 20)
    assert (Rotation.from_quat(got) * want.inv()).magnitude().max() < 1e-12
    theta, phi, psi = frames.euler_angles(got)
    assert (Rotation.from_euler("ZYZ", np.c_[phi, theta, psi]) * want.inv()).magnitude().max() < 1e-12
