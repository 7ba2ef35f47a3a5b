"""A stored noise file holds for the data that it is applied to, or is refused."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scans
from astropy.io import fits
from dense import assert_close

import madam

FSAMPLE, DAY, LEVELS = 10.0, 8000, (2.5, 1, 1, 2.5)
STORED = Path(__file__).parents[1] / "stored"


def write_days(folder, unit="K", scale=1.0):
    folder.mkdir(exist_ok=True)
    angles = scans.pointing(4 * DAY, FSAMPLE)
    signal = scans.noise(np.random.default_rng(0), 4 * DAY, FSAMPLE, scale, 0.1, -1.5) * np.repeat(LEVELS, DAY)
    signal[2 * DAY + 100 : 2 * DAY + 300] = 7
    for day, own in enumerate(np.split(np.arange(4 * DAY), 4)):
        columns = [fits.Column(name.upper(), "D", array=angles[name][own]) for name in ("theta", "phi")]
        tables = columns, [fits.Column("SIGNAL", "D", unit, array=signal[own])]
        hdus = [fits.PrimaryHDU(), *map(fits.BinTableHDU.from_columns, tables)]
        fits.HDUList(hdus).writeto(folder / f"day{day}.fits")
    return folder


def run(folder, days="0123", name="a", **keys):
    files = [str(folder / f"day{each}.fits") for each in days]
    dataset = {
        "fsample": FSAMPLE,
        "detectors": [{"name": name, "pol": False}],
        "pointing": {"files": [f"{each}[1]" for each in files]},
        "components": [{"name": "tod", "files": [f"{each}[2]" for each in files]}],
    }
    settings = {"nside_map": 2, "base_first": "1 s", "kfilter": True, "info": 0, "path_output": folder} | keys
    return madam.run(dataset=dataset, keep=["maps"], **settings)


@pytest.fixture(scope="module")
def estimated(tmp_path_factory):
    folder = write_days(tmp_path_factory.mktemp("days"))
    return folder, run(folder, estimate_noise=True, noise_periods=1, file_noise="n.fits")


@pytest.mark.parametrize("days", ["123", "32", "2"])
def test_each_day_gets_its_own_noise_and_flags_wherever_the_files_lie(estimated, tmp_path, capsys, days):
    folder, whole = estimated
    applied = run(write_days(tmp_path / "moved"), days, file_noise_apply=folder / "n.fits")
    expected = [(DAY * k, whole.noise["a"].by_periods[int(day)].sigma) for k, day in enumerate(days)]
    assert [(each.start, each.sigma) for each in applied.noise["a"].by_periods] == expected
    assert applied.hits.sum() == len(days) * DAY - 200
    said = capsys.readouterr().err
    assert f"a from sample {DAY * days.index('2') + 100}" in said and "other data" not in said


def test_a_day_that_the_file_lacks_is_named_and_gets_the_overall_noise(estimated, tmp_path, capsys):
    folder, whole = estimated
    other = write_days(tmp_path / "other")
    shutil.move(other / "day2.fits", other / "day7.fits")
    applied = run(other, "07", file_noise_apply=folder / "n.fits")
    assert "lacks 1 of these 2 observations" in capsys.readouterr().err
    assert applied.noise["a"].by_periods[1].sigma == whole.noise["a"].sigma


def test_units_are_converted_or_refused(estimated, tmp_path):
    folder, whole = estimated
    applied = run(write_days(tmp_path / "mK", "mK", 1e3), file_noise_apply=folder / "n.fits")
    assert applied.noise["a"].sigma == pytest.approx(1e3 * whole.noise["a"].sigma)
    assert applied.chi2_per_dof == pytest.approx(whole.chi2_per_dof, rel=1e-4)
    with pytest.raises(madam.InputError, match="gives sigma in K, and these data are in V"):
        run(write_days(tmp_path / "V", "V"), file_noise_apply=folder / "n.fits")


def test_another_detector_is_refused(estimated):
    with pytest.raises(madam.InputError, match="has no detector 'b'"):
        run(estimated[0], name="b", file_noise_apply=estimated[0] / "n.fits")


def test_fmin_goes_from_the_file_into_the_prior(tmp_path):
    angles = scans.pointing(20_000, FSAMPLE)
    common = {"theta": angles["theta"], "phi": angles["phi"], "fsample": FSAMPLE, "nside_map": 2, "kfilter": True}
    common |= {"signal": scans.noise(np.random.default_rng(0), 20_000, FSAMPLE, 1, 0.3, -2), "base_first": 5}
    madam.make_maps(**common, estimate_noise=True, path_output=tmp_path, file_noise="n.fits")
    model = {"sigma": 1.0, "fknee": 0.3, "slope": -2.0, "fmin": 0.05}
    with fits.open(tmp_path / "n.fits", "update") as file:
        for key, value in model.items():
            file["NOISE"].data[key.upper()] = value
    applied = madam.make_maps(**common, file_noise_apply=tmp_path / "n.fits").destriped
    assert_close(applied, madam.make_maps(**common, **model).destriped)
    assert np.abs(applied - madam.make_maps(**common, **model | {"fmin": 1e-3}).destriped).max() > 0.05


def test_a_version_2_file_gives_its_groups_and_flags(tmp_path):
    applied = run(write_days(tmp_path), "23", file_noise_apply=STORED / "noise-v2.fits")
    assert [each.sigma for each in applied.noise["a"].by_periods] == pytest.approx(LEVELS[2:], rel=0.05)
    assert applied.hits.sum() == 2 * DAY - 200


def test_a_version_1_file_gives_its_groups_and_warns_of_other_days(tmp_path, capsys):
    path = STORED / "noise-v1.fits"
    applied = run(write_days(tmp_path), file_noise_apply=path).noise["a"]
    rows = fits.getdata(path, "BY_PERIODS")
    assert [(each.start, each.sigma) for each in applied.by_periods] == [(r["START"], r["SIGMA"]) for r in rows]
    assert [each.sigma for each in applied.by_periods] == pytest.approx(LEVELS, rel=0.05)
    assert "does not name its days" not in capsys.readouterr().err
    run(tmp_path, "123", file_noise_apply=path)
    assert "does not name its days" in capsys.readouterr().err
