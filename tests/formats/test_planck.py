"""Files laid out as Planck's archive give the dense solution, or a message that names the cause."""

import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import dense
import numpy as np
import pytest
from archives import EDGES, FSAMPLE, MANOEUVRES, PLANCK_PERIODS, Flight, write_planck
from astropy.io import fits
from dense import assert_close
from surveys import read_map

from madam.config import load


@pytest.fixture
def archive(tmp_path):
    return write_planck(tmp_path, Flight())


def opened(archive, kind, day=92):
    return fits.open(next(archive.folder.glob(f"*-{kind}_*OD{day:04d}.fits")), mode="update")


@pytest.mark.parametrize(("hfi", "includes"), list(itertools.product([False, True], repeat=2)))
def test_files_give_the_dense_map(tmp_path, hfi, includes):
    flight = Flight()
    archive = write_planck(tmp_path, flight, hfi, includes)
    knees = zip(flight.sigma, flight.fknee, -flight.alpha, strict=True)
    spectra = [dense.knee(*each, flight.fmin, FSAMPLE) for each in knees]
    assert_close(archive.run(kfilter=True), dense.solve(archive.data, 7, spectra=spectra, breaks=[EDGES[2]])[2])
    assert ("PSI includes PSI_POL" if includes else "PSI lacks PSI_POL") in archive.command("check", "run.yaml")[1]


@pytest.mark.parametrize("ranks", [3, 7])
def test_periods_are_found_across_the_ranks_shares(archive, mpirun, ranks):
    mpirun(ranks, "-m", "madam", "run.yaml", "--set=base_first=period", cwd=archive.folder)
    assert_close(read_map(archive.folder / "out/map.fits"), dense.solve(archive.data, None)[2])


def test_half_rings_halve_the_stable_part(archive):
    archive.command("run.yaml", "--set=nsubchunk=2")
    first_half = np.zeros(EDGES[-1], bool)
    for start, stop in itertools.pairwise([*PLANCK_PERIODS, EDGES[-1]]):
        stable = dict(MANOEUVRES).get(start, start)
        first_half[stable : stable + (stop - stable) // 2] = True
    data = replace(archive.data, pixels=np.where(first_half, archive.data.pixels, -1))
    assert_close(read_map(next(archive.folder.glob("out/map*sub1*.fits"))), dense.solve(data, 7)[2])


def test_surveys_by_number_and_detectors_in_any_case(archive):
    chosen = replace(archive.data, pixels=np.where(np.arange(4)[:, None] < 3, archive.data.pixels, -1))
    with (archive.folder / "run.yaml").open("a") as file:
        file.write("bin_subsets: true\nsurvey: [1, 2]\ndetector: [lfi27m, 27S, LFI28M]\n")
    archive.run()
    cleaned = dense.solve(chosen, 7)[1]
    for number, inside in ((1, np.arange(EDGES[-1]) < 200), (2, np.arange(EDGES[-1]) >= 200)):
        want = dense.bin_map(replace(chosen, pixels=np.where(inside, chosen.pixels, -1)), cleaned, 1)
        assert_close(read_map(archive.folder / f"out/map_survey{number}.fits"), want)


def test_a_jump_within_a_day_ends_the_period(archive):
    for kind in ("SCI", "PTG"):
        with opened(archive, kind, 100) as hdus:
            hdus["OBT"].data["OBT"][33:] += 9 * 2**16
    data = replace(archive.data, periods=[*PLANCK_PERIODS, EDGES[2] + 33])
    assert_close(archive.run(), dense.solve(data, 7)[2])


def test_a_setting_overrules_the_data_with_a_warning(archive):
    archive.configure(psi_includes_pol=True)
    assert "psi_includes_pol = T is followed, though" in archive.command("check", "run.yaml")[1]


def test_read_as_plain_tables_they_draw_a_warning(archive):
    (archive.folder / "run.yaml").unlink()
    archive.configure(
        fsample=FSAMPLE,
        detectors=[{"name": "LFI27M", "sigma": 1}],
        pointing={"files": "*-PTG_*.fits[{detector}]"},
        components=[{"name": "signal", "files": "*-SCI_*.fits[{detector}]"}],
    )
    assert "set format: planck" in archive.command("check", "run.yaml")[1]


def turn_one_detector(hdus):
    hdus["LFI27M"].data["PSI"] += 0.7


def shift_the_clock(hdus):
    hdus["OBT"].data["OBT"] += 2**16


def drop_a_row(hdus):
    hdus["LFI28S"].data = hdus["LFI28S"].data[1:]


@pytest.mark.parametrize(
    ("kind", "damage", "message"),
    [
        ("SCI", lambda hdus: hdus[2].columns.change_name("SIGNAL", "RAW"), "holds RAW"),
        ("SCI", lambda hdus: hdus[2].columns.change_name("FLAG", "FLAGS"), "[LFI27M] has no column FLAG"),
        ("SCI", lambda hdus: hdus[2].columns.change_unit("SIGNAL", "Volt"), "[LFI27M] is in Volt"),
        ("SCI", lambda hdus: hdus[1].columns.change_unit("OBT", "year"), "OBT has the unit 'year'"),
        ("SCI", lambda hdus: hdus[1].header.update(EXTNAME="TIME"), "has no HDU OBT"),
        ("PTG", lambda hdus: hdus[2].header.update(EXTNAME="LFI26S"), "has no HDU LFI28S"),
        ("PTG", lambda hdus: hdus["LFI27M"].header.update(COORDSYS="GALACTIC"), "different coordinates"),
        ("PTG", drop_a_row, "has 129 rows"),
        ("PTG", shift_the_clock, "s of OBT"),
        ("PTG", turn_one_detector, "neither 0° nor the RIMO's 90.0°"),
    ],
)
def test_contradictions_are_refused_by_name(archive, kind, damage, message):
    with opened(archive, kind, 91) as hdus:
        damage(hdus)
    assert message in archive.refusal()


def test_days_must_pair_up_and_be_whole(archive):
    pointing = archive.folder / "TOI-PTG_R2.10_OD0092.fits"
    other = shutil.copy(pointing, archive.folder / "TOI-PTG_R3.00_OD0092.fits")
    assert "are of the same day" in archive.refusal()
    pointing.unlink()
    Path(other).write_bytes(Path(other).read_bytes()[:-4000])
    assert "OD0092.fits is truncated" in archive.refusal()
    Path(other).unlink()
    assert "OD0092.fits has no pointing file of day 92" in archive.refusal()


def test_a_day_that_lacks_its_last_detectors(archive):
    with opened(archive, "SCI") as hdus:
        del hdus[4:]
    assert "OD0092.fits ends before 28M, 28S, which its pointing file and day 91 have" in archive.refusal()
    assert "warning" not in archive.command("check", "run.yaml", "--set=detector=27M,27S")[1]
    for day in (91, 100):
        with opened(archive, "SCI", day) as hdus:
            del hdus[4:]
    assert "has pointing but no signal for 28M, 28S" in archive.command("check", "run.yaml")[1]


def test_units_are_converted(archive):
    want = archive.run(kfilter=True, file_wcov="!wcov.fits")
    covariance = read_map(archive.folder / "out/wcov.fits")
    with fits.open(archive.folder / "rimo.fits", mode="update") as hdus:
        for name, unit, factor in (("NET", "uK*s^1/2", 1e6), ("F_KNEE", "mHz", 1e3), ("PSI_POL", "rad", np.pi / 180)):
            hdus[1].data[name] *= factor
            hdus[1].columns.change_unit(name, unit)
    with opened(archive, "SCI", 91) as hdus:
        for each in hdus[2:]:
            each.data["SIGNAL"] *= 1e3
            each.columns.change_unit("SIGNAL", "mK_CMB")
    assert_close(archive.run(kfilter=True, file_wcov="!wcov.fits"), 1e3 * want)
    assert_close(read_map(archive.folder / "out/wcov.fits"), 1e6 * covariance)


def test_only_what_the_run_uses_is_judged(archive):
    with opened(archive, "SCI") as hdus:
        hdus["LFI28S"].columns.change_name("FLAG", "OTHER")
    with fits.open(archive.folder / "rimo.fits", mode="update") as hdus:
        hdus[1].columns.change_unit("F_KNEE", "K")
        hdus[1].data["PSI_POL"][0] = np.nan
    chosen = {"detector": "27M,27S,28M", "temperature_only": True}
    archive.data.pixels[3] = -1
    data = replace(archive.data, weights=archive.data.weights[..., :1])
    assert_close(archive.run(**chosen), dense.solve(data, 7)[2])
    assert "has F_KNEE in 'K', which does not convert" in archive.refusal(kfilter=True, **chosen)
    assert "of LFI27M are not valid" in archive.configure(psi_includes_pol=False).refusal(detector="27M,27S")


@pytest.mark.parametrize(("channel", "samples"), [("030", 8), ("044", 46), ("070", 79)])
def test_the_shipped_parameter_files_load(channel, samples):
    settings = load.load("command", load.from_file(Path(__file__).parents[2] / f"params/planck_lfi_{channel}.yaml"))
    assert settings.base_first.samples(1.0) == samples and f"_{channel}-SCI" in settings.dataset["files"]
