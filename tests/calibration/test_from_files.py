"""The calibration of files: their velocities and dates, any ranks, checkpoints, and the manual's example."""

import re
import shlex
from pathlib import Path

import h5py
import healpy
import numpy as np
import pytest
from archives import SPANS, Flight, write_litebird, write_toast
from astropy.io import fits
from astropy.time import Time
from orbit import SUN, dipole, of_earth, without_monopole
from surveys import Survey, options, read_map

import madam
from madam.simulate import instrument
from madam.simulate.survey import read_survey

FLIGHT = Flight()
DIRECTIONS = healpy.ang2vec(FLIGHT.theta.ravel(), FLIGHT.phi.ravel()).reshape(4, -1, 3)
TO_EQUATORIAL = healpy.Rotator(coord="EC").mat


def assert_removes(archive, dipoles, said, **keys):
    """By what it changes in the binned map."""
    usual = {"keep": "maps", "kfirst": False, "temperature_only": True, "path_output": archive.folder}
    plain = madam.run(archive.folder / "run.yaml", **usual)
    result = madam.run(archive.folder / "run.yaml", **usual, remove_dipole="total", **keys)
    pixels = archive.data.pixels
    weights = (pixels >= 0) / FLIGHT.sigma[:, None] ** 2
    means = np.bincount(pixels.ravel() % 12, (weights * dipoles).ravel()) / np.bincount(
        pixels.ravel() % 12, weights.ravel()
    )
    np.testing.assert_allclose(plain.binned[0] - result.binned[0], means, atol=2e-8)
    assert said in result.summary.read_text()


@pytest.mark.parametrize("angles", [False, True])
def test_litebird_sims_dates_are_those_of_an_observer_at_l2(tmp_path, angles):
    velocity = 1.01 * of_earth(Time(62502.5 + FLIGHT.times / 86400, format="mjd", scale="tdb"))
    archive = write_litebird(tmp_path, FLIGHT, dates=True, angles=angles)
    assert_removes(archive, dipole(DIRECTIONS, SUN + velocity), "at L2")
    assert "Set file_velocity, or start_date" in write_litebird(tmp_path, FLIGHT).refusal(remove_dipole="total")


def test_toasts_files_give_their_velocity_or_else_their_dates(tmp_path):
    archive = write_toast(tmp_path, FLIGHT)
    dated = of_earth(Time(1.6e9 + FLIGHT.times, format="unix"))
    assert "set observer = L2 or earth" in archive.refusal(remove_dipole="total")
    assert_removes(archive, dipole(DIRECTIONS, (SUN + dated) @ TO_EQUATORIAL.T), "on Earth", observer="earth")

    velocity = np.outer(1 + FLIGHT.times / 1e4, [0, 29, 0]) @ TO_EQUATORIAL.T
    for k, span in enumerate(SPANS):
        with h5py.File(tmp_path / f"obs{9 - k}.h5", "r+") as file:
            file["shared/velocity"] = velocity[span]
            file["shared/position"] = np.tile([1.5e8, 0, 0], (span.stop - span.start, 1))
    assert_removes(archive, dipole(DIRECTIONS, SUN @ TO_EQUATORIAL.T + velocity), "from the input")


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The manual's commands, as a `Survey` with the log of each."""
    page = (Path(__file__).parents[2] / "docs/calibration.md").read_text(encoding="utf-8")
    (commands,) = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    survey = Survey(tmp_path_factory.mktemp("example"), None, None)
    lines = [shlex.split(line)[1:] for line in commands.replace("\\\n", "").splitlines()]
    results = [survey.command(*line) for line in lines]
    assert all(code == 0 for code, _ in results), results
    survey.simulated = read_survey({"scale": 16} | dict(each.split("=") for each in lines[0] if "=" in each))
    survey.log = results[1][1]
    survey.gains = fits.getdata(survey.folder / "raw/maps/destriped_gains.fits", "GAINS")
    survey.map = read_map(survey.folder / "raw/maps/destriped.fits")
    return survey


def assert_same(example, folder):
    gains = fits.getdata(example.folder / folder / "destriped_gains.fits", "GAINS")
    assert np.abs((gains["VALUE"] - example.gains["VALUE"]) / gains["ERROR"]).max() < 0.05
    seen = example.map[0] > -1e30
    difference = without_monopole((read_map(example.folder / folder / "destriped.fits") - example.map)[:, seen])
    assert np.median(np.abs(difference)) < 1e-8


@pytest.mark.slow
def test_the_manuals_example_finds_the_simulators_gains_and_the_report_shows_them(example):
    assert "The orbital dipole sets the gains' scale" in example.log and "Converged" in example.log
    pulls = (example.gains["VALUE"] - instrument.gains(example.simulated).ravel()) / example.gains["ERROR"]
    assert 0.6 < pulls.std() < 1.4 and np.median(example.gains["ERROR"]) < example.simulated.gain_drift / 4
    amplitudes = fits.getdata(example.folder / "raw/maps/destriped_gains.fits", "SKY1")
    assert np.abs((amplitudes["VALUE"] - instrument.bandpasses(example.simulated)) / amplitudes["ERROR"]).max() < 4
    page = (example.folder / "raw/maps/destriped_report.html").read_text()
    assert "Amplitudes of the sky templates" in page and "The orbital dipole sets their scale" in page
    assert "The velocity is from" in example.command("check", "raw/madam.par")[1]


def test_any_ranks_and_the_simulator_itself_give_the_same(example, mpirun):
    for ranks, parameters in ((3, "madam.par"), (2, "simulator.yaml")):
        mpirun(ranks, "-m", "madam", f"raw/{parameters}", *options({"path_output": f"on{ranks}"}), cwd=example.folder)
        assert_same(example, f"on{ranks}")


def test_a_checkpoint_resumes_on_other_ranks(example, mpirun, monkeypatch, signal_at):
    from madam.prepared_run import Run

    monkeypatch.setattr(Run, "find_common_modes", lambda *_: signal_at(2))  # which follows the rounds
    arguments = "raw/madam.par", *options({"path_output": "resumed"})
    code, output = example.command(*arguments)
    assert code == 4 and "saved progress" in output
    assert "Resuming after step 2" in mpirun(2, "-m", "madam", *arguments, cwd=example.folder).stdout
    assert_same(example, "resumed")
