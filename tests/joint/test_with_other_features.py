"""Templates and streams with the older features, in files, and on ranks that cut through periods."""

from pathlib import Path

import h5py
import healpy
import joint_cases
import numpy as np
import pytest
from archives import EDGES, FSAMPLE, SPANS, Flight, write_litebird, write_toast
from astropy.io import fits
from contaminated import KEYS, SCAN, contaminants, mapped, noise, rms, sky
from dense import assert_close
from joint_cases import without_monopole
from surveys import options, read_map, table, write

import madam

SIGNAL = SCAN.scanned(sky()) + noise() + contaminants("all")
STORED = Path(__file__).parents[1] / "stored"
AZIMUTH, HEAT = 2 + 0.3 * np.sin(np.arange(EDGES[-1]) / 5), np.cos(np.arange(EDGES[-1]) ** 1.5)
FITTED = {"azimuth_order": 2, "plate_harmonics": 2, "template": "heat", "kfilter": True}
GROUPED = {"common_modes": 1, "common_mode_column": "wafer"}


@pytest.fixture(scope="module")
def whole():
    return mapped(SIGNAL, **KEYS["all"])


def test_write_tod_leaves_the_sky_and_white_noise(whole):
    signal = SIGNAL.copy()
    mapped(signal, **KEYS["all"], write_tod=True)
    left = signal - SCAN.scanned(whole.destriped)
    assert np.std(left[SCAN.scanned(whole.destriped * [[1], [0], [0]]) > -1e20]) == pytest.approx(0.96, abs=0.04)


def test_subsets_and_finer_maps_are_binned_from_the_cleaned_samples(tmp_path):
    cleaned = SIGNAL.copy()
    keys = {
        "nside_map": 128,
        "nside_cross": 64,
        "bin_subsets": True,
        "detset": "a: det0, det1, det4",
        "file_map": "m.fits",
    }
    result = mapped(cleaned, **KEYS["all"], **keys, write_tod=True, path_output=tmp_path / "fitted")
    binned = mapped(cleaned, **keys, kfirst=False, path_output=tmp_path / "binned")
    assert_close(result.destriped, binned.destriped)
    (ours,), (theirs,) = ((tmp_path / each).glob("m*a*.fits") for each in ("fitted", "binned"))
    assert_close(read_map(ours), read_map(theirs))


def first_half_ring(folder, **keys):
    mapped(SIGNAL, **keys, nsubchunk=2, path_output=folder, file_map="m.fits")
    return read_map(folder / "m_sub1of2.fits")


def test_a_half_ring_is_the_map_of_its_samples_alone(tmp_path):
    keys = KEYS["plate"] | KEYS["ground"]
    flagged = mapped(SIGNAL, **keys, common_flags=np.arange(SCAN.plate.size) % 8000 >= 4000)
    assert rms(flagged, first_half_ring(tmp_path, **keys) - flagged.destriped).max() < 0.05


def test_half_rings_lose_the_atmosphere_too(tmp_path):
    flagged = mapped(SIGNAL, kfirst=False, common_flags=np.arange(SCAN.plate.size) % 8000 >= 4000)
    assert np.all(rms(flagged, first_half_ring(tmp_path, **KEYS["all"]) - sky(), 6) < [1.6, 1.1, 1.1])


def test_on_a_flat_grid():
    keys = {"projection": "TAN", "pixel_size": "50 arcmin"}
    result, clean = mapped(SIGNAL - SCAN.scanned(sky()), **KEYS["all"], **keys), mapped(noise(), **keys)
    deep = result.hits > 200
    assert np.std((result.destriped - clean.destriped)[1:, deep], axis=1).max() < 0.3 * np.std(
        clean.destriped[1:, deep]
    )


def test_samples_in_rejected_pixels_take_no_part(tmp_path):
    keys = KEYS["plate"] | KEYS["ground"] | {"pixlim_cross": 0.4}
    result = mapped(SIGNAL, **keys)
    solved = mapped(SIGNAL, kfirst=False, pixlim_map=0.4).destriped[0] > -1e30
    assert np.count_nonzero(result.hits[~solved]) > 0
    healpy.write_map(tmp_path / "mask.fits", solved, nest=True, dtype=float, coord="C")
    masked = mapped(SIGNAL, **keys, file_inmask=tmp_path / "mask.fits")
    assert rms(result, result.destriped - masked.destriped).max() < 1e-3


def test_a_stored_fit_is_applied_or_improved(whole, tmp_path):
    path = tmp_path / "base.fits"
    mapped(SIGNAL, **KEYS["all"], file_base=path)
    np.testing.assert_allclose(madam.read_baselines(path)["det3"], whole.baselines["det3"])

    applied = mapped(SIGNAL, **KEYS["all"], file_base_apply=path)
    assert_close(applied.destriped, whole.destriped)
    np.testing.assert_array_equal(applied.templates["plate"]["det1"], whole.templates["plate"]["det1"])
    np.testing.assert_array_equal(applied.streams["all"], whole.streams["all"])

    improved = mapped(SIGNAL, **KEYS["all"], file_base_guess=path)
    assert len(improved.residuals) < len(whole.residuals) / 2
    assert rms(whole, improved.destriped - whole.destriped).max() < 0.01

    for keys, message in [
        ({}, "fitted together with"),
        (KEYS["all"] | {"azimuth_order": 5}, "their 'azimuth' has other orders"),
        (KEYS["all"] | {"templates": {"heat": SCAN.plate}}, "fitted without 'heat'"),
    ]:
        with pytest.raises(madam.InputError, match=message):
            mapped(SIGNAL, **keys, file_base_apply=path)

    with fits.open(path, "update") as hdus:
        hdus["EXTRA_VALUES"].data[3] += 1
    with pytest.raises(madam.InputError, match="is damaged"):
        mapped(SIGNAL, **KEYS["all"], file_base_apply=path)


def test_a_baseline_file_of_version_2_still_gives_its_map():
    """Never regenerate it."""
    given = joint_cases.observed(joint_cases.ALL)
    applied = joint_cases.mapped(given, joint_cases.ALL | {"file_base_apply": STORED / "baselines-v2.fits"})
    solved = joint_cases.mapped(given, joint_cases.ALL)
    assert_close(without_monopole(applied.destriped), without_monopole(solved.destriped), 0.05)


@pytest.fixture
def flight():
    flight = Flight(6)
    flight.efficiency[:] = 1
    return flight


@pytest.fixture
def archive(tmp_path, flight):
    archive = write_toast(tmp_path, flight)
    for k, span in enumerate(SPANS):
        with h5py.File(tmp_path / f"obs{9 - k}.h5", "r+") as file:
            file["shared/azimuth"], file["shared/heat"] = AZIMUTH[span], HEAT[span]
            plane = file.pop("instrument/focalplane")[:]
            wafers = np.where(plane["name"] < b"D1B", b"one", b"two")
            kinds = [(name, plane.dtype[name]) for name in plane.dtype.names] + [("wafer", "S3")]
            rows = [(*row, wafer) for row, wafer in zip(plane.tolist(), wafers, strict=True)]
            file["instrument/focalplane"] = np.array(rows, kinds)
    return archive


def from_arrays(flight, data, **keys):
    """With the weights that the archive's own angles give, and without a prior."""
    psi = np.arctan2(data.weights[..., 2], data.weights[..., 1]) / 2 - 2 * flight.plate
    given = {"pixels": data.pixels, "psi": psi, "hwp_angle": flight.plate, "sigma": flight.sigma, "names": flight.names}
    given |= {"azimuth": np.where(flight.common_bad, np.nan, AZIMUTH), "templates": {"heat": HEAT}, "template": []}
    given |= {"focal_plane": {"wafer": ["one"] * 3 + ["two"] * 3}, "periods": EDGES[:-1], "times": flight.times}
    return madam.make_maps(data.signal, fsample=FSAMPLE, base_first=7, nside_map=1, cglimit=1e-24, **given | keys)


def assert_same_map(got, want, tolerance=1e-4):
    assert_close(without_monopole(got), without_monopole(want), tolerance)


def test_toast_gives_the_azimuth_the_plate_its_shared_fields_and_its_columns(archive, flight):
    keys = FITTED | {"kfilter": False}
    assert_same_map(archive.run(**keys), from_arrays(flight, archive.data, **keys).destriped)
    result = madam.run(archive.folder / "run.yaml", keep="baselines", path_output=archive.folder, **FITTED | GROUPED)
    assert set(result.streams) == {"one", "two"}
    assert "no column 'wafers'" in archive.refusal(**GROUPED | {"common_mode_column": "wafers"})
    assert "The cold template needs it" in archive.refusal(template="cold")


@pytest.mark.parametrize("temperature_only", [False, True])
def test_litebird_sim_gives_the_plate(tmp_path, flight, temperature_only):
    archive = write_litebird(tmp_path, flight)
    keys = {"plate_harmonics": 3, "temperature_only": temperature_only}
    assert_same_map(archive.run(**keys), from_arrays(flight, archive.data, **keys).destriped)
    assert "azimuth_order needs the telescope's azimuth" in archive.refusal(azimuth_order=1)
    assert "no focal-plane column 'wafer'" in archive.refusal(**GROUPED)


def test_tables_give_them_from_columns(tmp_path, flight):
    data = flight.observed(flight.psi + 2 * flight.plate)
    common = {"t": flight.times, "az": np.degrees(AZIMUTH), "hwp": flight.plate, "heat": HEAT, "bad": flight.common_bad}
    hdus = [table("COMMON", ["s", "deg", "rad"], **common)]
    for d, name in enumerate(flight.names):
        hdus.append(table(name, signal=np.where(data.pixels[d] < 0, np.nan, data.signal[d])))
        hdus.append(table(f"P{name}", theta=flight.theta[d], phi=flight.phi[d], psi=flight.psi[d]))
    write(tmp_path / "a.fits", *hdus)

    path = tmp_path / "a.fits"
    detectors = [
        {"name": name, "sigma": float(flight.sigma[d]), "properties": {"wafer": ["one", "two"][d // 3]}}
        for d, name in enumerate(flight.names)
    ]
    columns = {"time_column": "t", "azimuth_column": "az", "plate_column": "hwp", "flag_column": "bad"}
    dataset = {"fsample": FSAMPLE, "detectors": detectors, "pointing": {"files": f"{path}[P{{detector}}]"}}
    dataset |= {"components": [{"name": "signal", "files": f"{path}[{{detector}}]"}]}
    dataset |= {"common": {"files": f"{path}[COMMON]"} | columns}
    keys = FITTED | GROUPED | {"kfilter": False}
    result = madam.run(dataset=dataset, base_first="7 samples", nside_map=1, cglimit=1e-24, keep="maps", **keys)
    assert_same_map(result.destriped, from_arrays(flight, data, **keys, periods=[0]).destriped)


@pytest.mark.parametrize("keys", [FITTED, FITTED | GROUPED], ids=["templates", "streams"])
def test_files_give_the_same_map_and_the_same_stored_fit_on_any_ranks(archive, mpirun, keys):
    want = archive.run(**keys)
    for ranks in (2, 5):
        mpirun(ranks, "-m", "madam", "run.yaml", *options(keys | {"file_base": "!base.fits"}), cwd=archive.folder)
        assert_same_map(read_map(archive.folder / "out/map.fits"), want)
        assert_same_map(archive.run(**keys, file_base_apply="out/base.fits"), want)
    mpirun(4, "-m", "madam", "run.yaml", *options(keys | {"file_base_apply": "out/base.fits"}), cwd=archive.folder)
    assert_same_map(read_map(archive.folder / "out/map.fits"), want)


def test_a_checkpoint_has_them(archive, signal_at):
    keys = FITTED | GROUPED
    want = archive.run(**keys)
    steps = fits.getval(archive.folder / "out/map.fits", "CGSTEPS")
    signal_at(steps * 3 // 4)
    assert "after CG step" in archive.refusal(code=4, **keys)
    assert "azimuth_order" in archive.refusal(**keys | {"azimuth_order": 3})
    code, output = archive.command("run.yaml", *options(keys))
    assert code == 0 and "Resuming after step" in output
    assert_same_map(read_map(archive.folder / "out/map.fits"), want)
    assert fits.getval(archive.folder / "out/map.fits", "CGSTEPS") - steps * 3 // 4 < steps


def test_check_lists_them_and_the_report_shows_what_they_leave(archive):
    code, output = archive.command("check", "run.yaml", *options(FITTED | GROUPED))
    assert code == 0 and "4 templates of 'plate'; 1 templates of 'heat'; 1 common modes for each 'wafer'" in output, (
        output
    )
    archive.run(**FITTED | GROUPED)
    assert archive.command("report", "out/map_summary.yaml")[0] == 0
    (page,) = (each.read_text() for each in archive.folder.glob("out/*.html"))
    for title in ("Errors of the largest scales", "Residual against azimuth and plate angle", "correlation"):
        assert title in page
