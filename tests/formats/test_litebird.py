"""litebird_sim's files give the dense solution, or a message that names the cause."""

import json
from dataclasses import replace

import dense
import h5py
import numpy as np
import pytest
from archives import EDGES, PLATE_SPEED, PLATE_START, ROW_RATE, Flight, write_litebird
from astropy.io import fits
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


def test_the_plate_goes_on_in_shares_of_any_length(tmp_path):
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


def edit_records(archive, change):
    """`change` takes a detector's index in the simulation, and its record."""
    for path in archive.folder.glob("*.h5"):
        with h5py.File(path, "r+") as file:
            records = json.loads(file["tod"].attrs["detectors"])
            indices = [file.attrs["mpi_rank"].item() * len(records) + row for row in range(len(records))]
            file.attrs["det_idx"] = json.dumps(indices)
            for name in ("tod", "noise"):
                file[name].attrs["detectors"] = json.dumps(list(map(change, indices, records)))


@pytest.mark.parametrize(("name", "parts", "last"), [("", 1, "det3"), ("", 4, "det3"), ("bolo", 2, "bolo_3")])
def test_detectors_without_a_name_of_their_own(tmp_path, name, parts, last):
    archive = write_litebird(tmp_path, Flight(), parts=parts)
    edit_records(archive, lambda index, record: record | {"name": name})
    assert_close(archive.run(), dense.solve(archive.data, 7)[2])
    archive.data.pixels[:3] = -1
    assert_close(archive.run(detector=last), dense.solve(archive.data, 7)[2])


def test_a_detectors_faults_count_only_if_it_is_used(tmp_path):
    archive = write_litebird(tmp_path, Flight())
    edit_records(archive, lambda index, record: record | {"pol_angle_rad": "?"} if index == 3 else record)
    assert "'D1B' has a bad pol_efficiency or angle" in archive.refusal()
    with opened(archive, 0) as file:
        file["rot_quaternion_0003"][:] = 0
    assert "0000.h5: the quaternion of detector 'D1B' is no rotation" in archive.refusal(temperature_only=True)
    with opened(archive, 1) as file:
        del file["rot_quaternion_0003"]
        file["flags_0003"][0, 0] = 100
    archive.data.pixels[3] = -1
    assert_close(archive.run(detector="D0A,D0B,D1A"), dense.solve(archive.data, 7)[2])


def test_pointing_and_plates_that_the_run_does_not_use_are_not_judged(tmp_path):
    archive = write_litebird(tmp_path, Flight(), angles=True)
    want = archive.run(temperature_only=True)
    with opened(archive, 1) as file:
        file["pointing_provider_rot_quaternion"].attrs["sampling_rate_hz"] = 0.0
        file["pointing_provider_hwp"].attrs["ang_speed_radpsec"] = np.nan
    assert_close(archive.run(temperature_only=True), want)
    assert "0001.h5" in archive.configure(pointing="quaternions").refusal(temperature_only=True)


def test_flag_runs_must_add_up_unless_they_are_ignored(tmp_path):
    flight = Flight()
    flight.bad[:] = False
    archive = write_litebird(tmp_path, flight)
    with opened(archive, 1) as file:
        file["flags_0002"][0, 0] = 100
    assert "litebird_tod0001.h5: the runs of flags_0002 add up to 100 samples, not 180" in archive.refusal()
    assert_close(archive.configure(flag_mask=0).run(), dense.solve(archive.data, 7)[2])


def test_components_and_noise_are_brought_to_one_unit(tmp_path):
    archive = write_litebird(tmp_path, Flight())
    want = archive.run(file_wcov="!wcov.fits")
    in_kelvins = read_map(tmp_path / "out/wcov.fits")
    for number in range(3):
        with opened(archive, number) as file:
            file["tod"][:] *= 1e6
            file["tod"].attrs["units"] = "uK_CMB"
    assert_close(archive.run(), want)
    assert_close(archive.run(tod="tod,noise", file_wcov="!wcov.fits"), 1e6 * want)
    assert_close(read_map(tmp_path / "out/wcov.fits"), 1e12 * in_kelvins)
    with opened(archive, 2) as file:
        file["tod"].attrs["units"] = "K_RJ"
    assert "the units differ" in archive.refusal()


def test_a_recalibrated_component_keeps_its_unit(tmp_path):
    archive = write_litebird(tmp_path, Flight())
    archive.configure(components=[{"name": "tod", "weight": 1.002}])
    assert "warning" not in archive.command("run.yaml")[1]
    assert fits.getval(tmp_path / "out/map.fits", "TUNIT1", 1) == "K_CMB"
    want = dense.solve(replace(archive.data, signal=1.002 * 0.75 * archive.data.signal), 7)[2]
    assert_close(read_map(tmp_path / "out/map.fits"), want)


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
