"""What TOAST's files imply without saying it: demodulation, the frame, and noise made of several streams."""

import json
from dataclasses import replace

import dense
import h5py
import healpy
import numpy as np
import pytest
from archives import EDGES, FSAMPLE, SPANS, Archive, Flight, write_toast
from astropy.io import fits
from dense import assert_close
from scipy.spatial.transform import Rotation
from surveys import options, read_map


def each_file(folder):
    """In time order."""
    for k, span in enumerate(SPANS):
        with h5py.File(folder / f"obs{9 - k}.h5", "r+") as file:
            yield file, span


def replace_dataset(file, name, values):
    attributes = dict(file.pop(name).attrs) if name in file else {}
    file[name] = values
    file[name].attrs.update(attributes)


def rotation(start, end):
    return Rotation.from_matrix(healpy.Rotator(coord=[start, end]).mat)


def position_angle(turned):
    """Of the x axis, from south towards east."""
    sight, x_axis = turned.apply([0, 0, 1]), turned.apply([1, 0, 0])
    east = np.cross([0, 0, 1], sight)
    return np.arctan2((x_axis * east).sum(-1), (x_axis * np.cross(east, sight)).sum(-1))


def write_demodulated(folder, prefixes=("0", "4r", "4i", "2r"), to_own=None, to_map=None, u_sign=1):
    """`to_own` turns the boresight into the frame of the streams' Q and U, and `to_map` into the map's."""
    count = len(prefixes)
    flight = Flight(detectors=2 * count, names=[f"demod{prefix}_D{d}" for prefix in prefixes for d in range(2)])
    flight.sights = flight.sights[[0, -1] * count]
    archive = write_toast(folder, flight)
    to_own, to_map = (Rotation.identity() if each is None else each for each in (to_own, to_map))
    random, pixels, weights = np.random.default_rng(2), [], []
    for row, name in enumerate(flight.names):
        turned = flight.boresight * flight.sights[row]
        pixels.append(healpy.vec2pix(1, *(to_map * turned).apply([0, 0, 1]).T, nest=True))
        twice = 2 * (position_angle(to_map * turned) - position_angle(to_own * turned))
        cos, sin = flight.efficiency[row] * np.array([np.cos(twice), np.sin(twice)])
        zero = 0 * cos
        by_prefix = {"demod0": [zero + 1, zero, zero], "demod4r": [zero, cos, sin], "demod2r": [zero] * 3}
        by_prefix["demod4i"] = [zero, -u_sign * sin, u_sign * cos]
        weights.append(np.transpose(by_prefix[name[:-3]]))
    pixels, weights = np.array(pixels), np.array(weights)
    signal = np.sum(weights * random.normal(size=(12, 3))[pixels], -1) + random.normal(1, 0.3, pixels.shape)
    for file, span in each_file(folder):
        file["detdata/signal"][:] = signal[:, span]
    pixels[(archive.data.pixels < 0) | ~weights.any(axis=2)] = -1
    used = (pixels >= 0).any(axis=1)
    archive.data = replace(
        archive.data, pixels=pixels[used], weights=weights[used], signal=signal[used], sigma=flight.sigma[used]
    )
    return archive, flight


def assert_same_but_for_means(got, want):
    """Each stream's offsets can take up the mean of its own Stokes parameter."""
    assert_close(got - got.mean(axis=1, keepdims=True), want - want.mean(axis=1, keepdims=True))


def test_demodulated_streams_give_the_dense_map(tmp_path, mpirun):
    archive, _ = write_demodulated(tmp_path)
    want = dense.solve(archive.data, 20)[2]
    assert_same_but_for_means(archive.run(base_first=20), want)
    settings = {"base_first": 20, "accelerate": "always"}
    assert "warning" not in mpirun(4, "-m", "madam", "run.yaml", *options(settings), cwd=tmp_path).stderr
    assert_same_but_for_means(read_map(tmp_path / "out/map.fits"), want)
    assert_same_but_for_means(archive.run(base_first=20, temperature_only=True), want[:1])
    assert "demodulated Q and U" in archive.refusal(recompute_pointing="always")
    assert "holds none" in archive.refusal(bin_subsets=True, detset_nopol="q: demod4r_D0")
    assert "Pick demod0 or demod4" in archive.refusal(detector="demod2r_D0")


def binned(archive, **settings):
    archive.run(file_binmap="!binned.fits", **settings)
    return read_map(archive.folder / "out/binned.fits")


def test_streams_of_q_and_u_alone(tmp_path):
    archive, _ = write_demodulated(tmp_path, ("4r", "4i"))
    data = replace(archive.data, weights=archive.data.weights[..., 1:])
    assert_close(binned(archive), dense.bin_map(data, data.signal, 1))


@pytest.mark.parametrize("convention", ["COSMO", "IAU"])
@pytest.mark.parametrize(("own", "name"), [("C", None), ("G", "galactic"), ("E", "ecliptic"), ("", "boresight_azel")])
def test_demodulated_q_and_u_are_turned_into_the_maps_frame(tmp_path, own, name, convention):
    to_own = rotation("C", own) if own else Rotation.from_rotvec(np.outer(np.arange(EDGES[-1]), [0.01, 0.02, 0]))
    sign = -1 if convention == "IAU" else 1
    archive, flight = write_demodulated(tmp_path, to_own=to_own, to_map=rotation("C", "G"), u_sign=sign)
    for file, span in each_file(tmp_path) if not own else ():
        file["shared/boresight_azel"] = (to_own * flight.boresight).as_quat()[span]
    archive.configure(demodulated_in=name, convention=convention)
    want = dense.bin_map(archive.data, archive.data.signal, 1) * [[1], [1], [sign]]
    assert_close(binned(archive, to_galactic=True), want)


def write_ground_scans(folder, in_horizon, amplitude):
    """One field, scanned in three observations at other angles to the horizon. Returns its sky."""
    nside, samples, random = 32, 20_000, np.random.default_rng(0)
    write_toast(folder, Flight(detectors=2, names=["demod4r_D", "demod4i_D"]))
    sky = amplitude * random.normal(size=(2, 12 * nside**2))
    steps = np.linspace(0, 1, samples)
    across, along = 2.4 * np.abs(150 * steps % 1 - 0.5) - 0.6, 1.2 * steps - 0.6
    for k, (file, _) in enumerate(each_file(folder)):
        phi, latitude = (across, along) if k % 2 else (along, across)
        boresight = Rotation.from_euler("ZYZ", np.c_[phi, np.pi / 2 - latitude, 0 * phi])
        horizon = Rotation.from_rotvec([0.7 * k, 0, 0]) * boresight
        twice = 2 * (position_angle(boresight) - position_angle(horizon)) * in_horizon
        q, u = sky[:, healpy.ang2pix(nside, np.pi / 2 - latitude, phi, nest=True)]
        signal = [q * np.cos(twice) + u * np.sin(twice), u * np.cos(twice) - q * np.sin(twice)]
        plane = file["instrument/focalplane"][()]
        plane["quat"], plane["pol_leakage"] = [0, 0, 0, 1], 0
        file["instrument/focalplane"][:] = plane
        del file["shared"], file["detdata"]
        file.attrs["observation_samples"] = samples
        file["shared/times"] = 1e5 * k + np.arange(samples) / FSAMPLE
        file["shared/boresight_radec"], file["shared/boresight_azel"] = boresight.as_quat(), horizon.as_quat()
        file["detdata/signal"] = signal + 0.1 * random.normal(size=(2, samples)).cumsum(axis=1) * (not amplitude)
    return sky


@pytest.mark.parametrize("in_horizon", [True, False])
def test_the_data_show_whether_q_and_u_are_the_horizons(tmp_path, in_horizon):
    sky = write_ground_scans(tmp_path, in_horizon, amplitude=1)
    archive = Archive(tmp_path, None, None)
    got = binned(archive, nside_map=32, base_first="period")
    seen = got[0] > -1e30
    assert seen.sum() > 1000 and np.abs(got - sky)[:, seen].max() < 1e-4
    assert "warning" not in archive.command("check", "run.yaml")[1]


def test_a_warning_where_the_data_cannot_show_it(tmp_path):
    write_ground_scans(tmp_path, True, amplitude=0)
    archive = Archive(tmp_path, None, None)
    assert "set dataset.demodulated_in = boresight_azel" in archive.command("check", "run.yaml")[1]
    assert "warning" not in archive.configure(demodulated_in="equatorial").command("check", "run.yaml")[1]


def write_orbit(folder, frames, days=365.25):
    for (file, span), frame in zip(each_file(folder), frames, strict=True):
        position, velocity = rotation("E", frame).apply([[1.5e8, 0, 0], [0, 1.5e8 * 2 * np.pi / days / 86400, 0]])
        replace_dataset(file, "shared/position", np.tile(position, (span.stop - span.start, 1)))
        replace_dataset(file, "shared/velocity", np.tile(velocity, (span.stop - span.start, 1)))


def frame_of_map(archive):
    archive.run()
    return fits.getval(archive.folder / "out/map.fits", "COORDSYS", 1)


def test_the_orbit_shows_the_frame(tmp_path):
    archive = write_toast(tmp_path, Flight())
    for frame in "CEG":
        write_orbit(tmp_path, frame * 3)
        assert frame_of_map(archive) == frame
    assert_close(archive.run(to_galactic=True), dense.solve(archive.data, 7)[2])
    write_orbit(tmp_path, "EEE", days=1)  # around the Earth's axis
    assert frame_of_map(archive) == "C"
    write_orbit(tmp_path, "EEG")
    assert "obs7.h5 has Galactic" in archive.refusal()
    assert "dataset.frame is followed, though" in archive.configure(frame="ecliptic").command("check", "run.yaml")[1]


def test_a_second_boresight_has_its_own_frame(tmp_path):
    flight = Flight()
    archive = write_toast(tmp_path, flight)
    write_orbit(tmp_path, "CCC")
    for file, span in each_file(tmp_path):
        file["shared/turned"] = (rotation("C", "G") * flight.boresight).as_quat()[span]
        file["shared/odd"] = (Rotation.from_rotvec([1, 1, 1]) * flight.boresight).as_quat()[span]
    assert frame_of_map(archive.configure(boresight="turned")) == "G"
    assert "does not seem to be in" in archive.configure(boresight="odd").command("check", "run.yaml")[1]


def write_streams(folder, flight, couplings):
    """Each detector's own white stream, and a common one with 1/f noise on another grid. Returns the true noise."""
    names, common = np.array(flight.names, "S"), 1.3
    fine, coarse = np.geomspace(1e-6, FSAMPLE / 2, 900), np.geomspace(1e-6, FSAMPLE / 2, 700)
    drift = dense.knee(common, 0.05, -2.0, 0, FSAMPLE)
    for file, _ in each_file(folder):
        del file["metadata/noise_model"]
        model = file.create_group("metadata/noise_model")
        model.attrs["psd_units"] = "K2 s"
        model["a"], model["a_keys"] = [fine, *np.outer(flight.sigma**2 / FSAMPLE, fine**0)], names
        model["b"], model["b_keys"] = [coarse, drift(coarse) + common**2 / FSAMPLE], [b"common"]
        streams = np.concatenate([names, [b"common"] * 4])
        model["mixing_matrix"] = np.rec.fromarrays([np.tile(names, 2), streams, np.r_[np.ones(4), couplings]])
        model["detector_weights"] = np.rec.fromarrays([names, flight.sigma**-2.0 + couplings / common**2])
    spectra = [lambda f, coupling=coupling: coupling**2 * drift(f) for coupling in couplings]
    return np.hypot(flight.sigma, common * couplings), spectra


def test_noise_streams_are_summed(tmp_path):
    flight = Flight()
    archive = write_toast(tmp_path, flight)
    sigma, spectra = write_streams(tmp_path, flight, np.array([1.0, -3.0, 0.5, 2.0]))
    data = replace(archive.data, sigma=sigma)
    assert_close(archive.run(file_wcov="!wcov.fits"), dense.solve(data, 7)[2], 3e-3)
    matrix = dense.pointing_matrix(data, 1)
    variances = np.linalg.inv(np.einsum("tpi,t,tpj->pij", matrix, dense.sample_weights(data), matrix))[:, 0, 0]
    np.testing.assert_allclose(read_map(tmp_path / "out/wcov.fits")[0], variances, rtol=5e-3)
    assert_close(archive.run(kfilter=True), dense.solve(data, 7, spectra=spectra, breaks=[EDGES[2]])[2], 5e-3)


def edit_table(file, name, column, value):
    """Of D1B, which is the first row."""
    rows = file[name][()]
    rows[column][0] = value
    file[name][:] = rows


FAULTS = {
    "is a rotation": lambda file: edit_table(file, "instrument/focalplane", "quat", np.nan),
    "no quaternion": lambda file: edit_table(file, "instrument/focalplane", "name", b"X"),
    "no gamma": lambda file: edit_table(file, "instrument/focalplane", "gamma", np.nan),
    "lacks a detector": lambda file: edit_table(file, "metadata/noise_model/detector_weights", "f0", b"X"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_detectors_faults_count_only_if_it_is_used(tmp_path, message):
    archive = write_toast(tmp_path, Flight())
    for file, _ in each_file(tmp_path):
        FAULTS[message](file)
    refusal = archive.refusal()
    assert message in refusal and "obs9.h5" in refusal and "'D1B'" in refusal
    archive.data.pixels[3] = -1
    want = dense.solve(archive.data, 7)[2]
    assert_close(archive.run(detector="D0A,D0B,D1A"), want)
    for file, _ in each_file(tmp_path):
        file.attrs["observation_detector_flags"] = json.dumps({"D1B": 1})
    assert_close(archive.run(), want)


def test_fields_and_files_that_the_run_does_not_use_are_not_judged(tmp_path):
    flight = Flight()
    flight.bad[:] = False
    flight.present[2] = [False, False, True, True]
    archive = write_toast(tmp_path, flight)
    for file, span in each_file(tmp_path):
        for name in ("shared/hwp_angle", "detdata/flags"):
            replace_dataset(file, name, np.zeros(3))
        del file["metadata/noise_model/detector_weights"]
        if span == SPANS[2]:  # another band
            name = "instrument/focalplane.__table_column_meta__"
            replace_dataset(file, name, np.char.replace(file[name][()], b"value: 2.0", b"value: 5.0"))
    archive.configure(flag_mask=0)
    data = replace(archive.data, weights=archive.data.weights[..., :1], sigma=np.ones(4))
    data.pixels[2:] = -1
    assert_close(archive.run(temperature_only=True, mode_detweight=1, detector="D0A,D0B"), dense.solve(data, 7)[2])


@pytest.mark.parametrize("noise", ["analytic", "focal plane"])
def test_a_signal_in_watts_needs_only_a_sigma(tmp_path, noise):
    flight = Flight()
    archive = write_toast(tmp_path, flight, noise=noise)
    for file, _ in each_file(tmp_path):
        file["detdata/signal"].attrs["units"] = "pW"
    assert "the noise is in K, and the signal in pW. Give detector" in archive.refusal()
    archive.configure(
        detectors=[{"name": n, "sigma": float(s)} for n, s in zip(flight.names, flight.sigma, strict=True)]
    )
    assert_close(archive.run(kfilter=True), dense.solve(archive.data, 7, spectra=flight.spectra, breaks=[EDGES[2]])[2])


def test_signal_and_noise_follow_the_first_files_unit(tmp_path):
    archive = write_toast(tmp_path, Flight())
    want = archive.run(file_wcov="!wcov.fits")
    covariance = read_map(tmp_path / "out/wcov.fits")
    with h5py.File(tmp_path / "obs9.h5", "r+") as file:
        file["detdata/signal"][:] *= 1e3
        file["detdata/signal"].attrs["units"] = "mK"
    assert_close(archive.run(file_wcov="!wcov.fits"), 1e3 * want)
    assert_close(read_map(tmp_path / "out/wcov.fits"), 1e6 * covariance)
