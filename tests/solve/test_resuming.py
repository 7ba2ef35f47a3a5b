"""Checkpoints, stored baselines and split-mode."""

import os
import random
import signal
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import dense
import healpy
import numpy as np
import pytest
import yaml
from astropy.io import fits
from dense import assert_close
from launching import ENVIRONMENT, mpi_command
from surveys import read_map

import madam

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_saves_the_state_and_a_rerun_goes_on(survey, truth, signal_at, number):
    survey.run(path_output="out")
    steps = fits.getval(survey.folder / "out/map.fits", "CGSTEPS")
    signal_at(5, number)
    assert "after CG step 5" in survey.refusal(code=4)
    code, output = survey.command("run.par")
    assert code == 0 and "Resuming after step 5" in output
    assert_close(read_map(survey.folder / "out/map.fits"), truth[2])
    assert (
        abs(fits.getval(survey.folder / "out/map.fits", "CGSTEPS") - steps) <= 1
        and "map.checkpoint" not in survey.outputs()
    )


def test_a_checkpoint_that_does_not_fit_on_the_disk_spares_the_run(mpirun, survey, truth):
    limit = "from mpi4py import MPI; import resource, signal, sys; signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
    limit += "resource.setrlimit(resource.RLIMIT_FSIZE, (25_000, 25_000))\n"  # a map fits, and the state does not
    command = "from madam.cli import main; sys.exit(main(['run.par', '--set=checkpoint_interval=1e-9']))"
    survey.run(checkpoint_interval=1e-9)  # compiles, which the limit would prevent
    (survey.folder / "out/map.fits").unlink()
    process = mpirun(2, "-c", limit + command, cwd=survey.folder)
    assert process.stderr.count("goes on without a new checkpoint") == 1
    assert_close(read_map(survey.folder / "out/map.fits"), truth[2])
    assert survey.outputs() == ["map.fits", "map_summary.yaml"]


def test_a_checkpoint_from_other_data_or_settings_is_refused(survey, signal_at):
    signal_at(3)
    survey.refusal(code=4, kfilter="T")
    assert "kfilter was True" in survey.refusal()
    survey.edit("survey.sim", "-1.7 0.05", "-1.7 0.06")
    assert "other data, noise" in survey.refusal(kfilter="T")
    survey.edit("survey.sim", "-1.7 0.06", "-1.7 0.05")
    survey.angles[2, 0, 9] += 0.1
    survey.write_pointing()
    assert "other data" in survey.refusal(kfilter="T")
    survey.angles[2, 0, 9] -= 0.1
    survey.write_pointing()
    survey.data.signal[2, 77] += 0.01
    survey.write_tod()
    assert "other data" in survey.refusal(kfilter="T")
    state = survey.folder / "out/map.checkpoint/state-main.fits"
    state.write_bytes(state.read_bytes()[:-3000])
    assert "not a whole baseline file" in survey.refusal(kfilter="T")


@pytest.mark.parametrize("settings", [{"noloops_time": 3, "pixmode_cross": 3}, {"nsubchunk": 2}])
def test_finished_parts_are_not_repeated(survey, signal_at, settings):
    expected = survey.run(**settings)
    first = madam.run(survey.folder / "out/map_summary.yaml", info=0).summary

    signal_at(yaml.safe_load(first.read_text())["solves"][0]["steps"] + 2)
    survey.refusal(code=4, **settings)
    stamp = (survey.folder / "survey.sim").stat()
    survey.edit("survey.sim", "0.5 noise", "0.7 noise")
    assert "other input files" in survey.refusal(**settings)
    survey.edit("survey.sim", "0.7 noise", "0.5 noise")
    os.utime(survey.folder / "survey.sim", ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    code, output = survey.command("run.par", *(f"--set={key}={value}" for key, value in settings.items()))
    assert code == 0 and output.count("an earlier run finished it") == 1 and "Resuming after step 2" in output
    assert_close(read_map(survey.folder / "out/map.fits"), expected)


def test_a_run_with_recomputed_pointing_resumes_with_stored_pointing(survey, signal_at):
    (survey.folder / "run.yaml").write_text(
        "simulator: {scale: 64, periods: 30, gaps: 0.05}\ntod: [white, oof]\nnside_map: 4\nbase_first: 4\n"
        "kfilter: T\ncglimit: 1e-22\npath_output: out\nfile_map: '!map.fits'\n"
    )
    expected = survey.run("run.yaml")
    signal_at(4)
    survey.refusal("run.yaml", code=4, recompute_pointing="always")
    assert "Resuming after step 4" in survey.command("run.yaml")[1]
    assert_close(read_map(survey.folder / "out/map.fits"), expected)


@pytest.mark.slow
def test_killed_twenty_times_at_random(tmp_path):
    """SIGKILL, at a random time after the run has saved, on a random number of ranks."""
    settings = (
        "simulator: {scale: 64, periods: 30}\ntod: [white, oof]\nnside_map: 4\nbase_first: 4\ncglimit: "
        "1e-22\nfile_map: '!map.fits'\n"
    )
    (tmp_path / "run.yaml").write_text(settings + f"path_output: {tmp_path}\ncheckpoint_interval: 1 ms\n")
    expected = madam.run(tmp_path / "run.yaml", keep=["maps"], file_map=None, info=0).destriped
    slow = (
        "import os, time; from madam import cli; from madam.parallel import launch; launch.world(); "
        "from madam.solve import progress\n"
    )
    slow += (
        "os.write(1, f'pid {os.getpid()}\\n'.encode()); show = progress._show_step; progress._show_step = lambda *a: "
        "(show(*a), time.sleep(0.03))\n"
    )
    chance, resumed = random.Random(0), []
    for _ in range(20):
        command = mpi_command(chance.choice([1, 1, 2, 3]), "-c", slow + "cli.main(['run.yaml'])")
        with subprocess.Popen(
            command, cwd=tmp_path, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ) as process:
            lines = []
            for line in process.stdout:
                lines.append(line.split())
                if "Saved the state" in line:
                    break
            time.sleep(chance.uniform(0, 0.06))
            for pid in (int(words[1]) for words in lines if words[:1] == ["pid"]):
                os.kill(pid, signal.SIGKILL)
        resumed += [int(words[3]) for words in lines if words[:1] == ["Resuming"]]
        assert not (tmp_path / "map.fits").exists()
    assert len(resumed) == 19 and resumed == sorted(set(resumed))
    final = madam.run(tmp_path / "run.yaml", keep=["maps"], checkpoint=True, checkpoint_interval="1 h", info=0)
    assert_close(final.destriped, expected)
    assert sorted(os.listdir(tmp_path)) == ["map.fits", "map_summary.yaml", "run.yaml"]


def test_stored_baselines_are_applied_or_improved(survey, truth):
    survey.run(file_base="b.fits")
    code, output = survey.command("run.par", "--set=file_base_apply=out/b.fits", "--set=detector=22b,19a")
    assert code == 0 and "Solving" not in output
    survey.data.pixels[1:3] = -1
    assert_close(read_map(survey.folder / "out/map.fits"), dense.bin_map(survey.data, truth[1], 1))
    cold = survey.run(cglimit=1e-8, file_base="rough.fits"), fits.getval(survey.folder / "out/map.fits", "CGSTEPS")
    survey.run(cglimit=1e-10, file_base_guess="out/rough.fits")
    assert fits.getval(survey.folder / "out/map.fits", "CGSTEPS") < cold[1]
    assert_close(survey.run(file_base_guess="out/rough.fits"), truth[2])
    assert_close(survey.run(file_base_guess="out/b.fits", base_first=5), dense.solve(dense.random_data()[0], 5)[2])
    survey.run(base_first=70, file_base="long.fits")
    assert (
        survey.command("run.par", "--set=file_base_guess=out/long.fits", "--set=iter_max=0", "--set=file_base=s.fits")[
            0
        ]
        == 3
    )
    long, short = (madam.read_baselines(survey.folder / "out" / name)["22a"] for name in ("long.fits", "s.fits"))
    assert_close(short, long.repeat([10, 5, 5, 10, 10, 6, 10, 6]))
    assert "its base_first is 7 samples" in survey.refusal(file_base_apply="out/b.fits", base_first=8)
    assert "periods or time range differ" in survey.refusal(file_base_guess="out/b.fits", file_pntperiod="")


def test_split_mode_against_dense_solves(survey):
    data, cleaned = survey.data, []
    for start, stop, periods in ((0, 130, [0, 100]), (130, 420, [0, 180])):
        own = slice(start, stop)
        part = replace(
            data, pixels=data.pixels[:, own], weights=data.weights[:, own], signal=data.signal[:, own], periods=periods
        )
        cleaned.append(dense.solve(part, 7, spectra=survey.spectra)[1])
    first = replace(data, signal=np.hstack(cleaned))
    assert_close(survey.run(noloops_time=2, kfilter="T", ksecond="F"), dense.bin_map(data, first.signal, 1))
    expected = dense.solve(first, 70)[2]
    assert_close(survey.run(noloops_time=2, kfilter="T", base_second="70 s", file_base="b.fits"), expected)
    assert_close(survey.run(file_base_apply="out/b.fits"), expected)
    assert survey.outputs() == ["b.fits", "map.fits", "map_summary.yaml"]


def test_files_stored_by_format_version_1_still_open(survey, truth):
    """tests/stored holds files as that version wrote them. Never regenerate them."""
    assert_close(survey.run(file_base_apply=STORED / "baselines-v1.fits"), truth[2])
    (survey.folder / "out/map.checkpoint").mkdir()
    (survey.folder / "out/map.checkpoint/state-main.fits").write_bytes((STORED / "checkpoint-v1.fits").read_bytes())
    assert "Resuming after step 4" in survey.command("run.par")[1]
    assert_close(read_map(survey.folder / "out/map.fits"), truth[2])
    later = survey.folder / "later.fits"
    later.write_bytes((STORED / "baselines-v1.fits").read_bytes())
    fits.setval(later, "FMTVERS", value=99)
    assert "later release" in survey.refusal(file_base_apply=later)


def test_a_guess_leaves_nothing_in_baselines_without_data(survey):
    survey.run(base_first=2, file_base="b.fits")
    healpy.write_map(survey.folder / "m.fits", np.arange(12) > 3, nest=True, dtype=float)
    expected = dense.solve(survey.data, 2, mask=np.arange(12) > 3)[2]
    assert_close(survey.run(base_first=2, file_inmask="m.fits", file_base_guess="out/b.fits"), expected)


def test_old_marks_do_not_vouch_for_a_new_split_mode_file(survey, signal_at):
    expected = survey.run(noloops_time=2)
    signal_at(yaml.safe_load((survey.folder / "out/map_summary.yaml").read_text())["solves"][0]["steps"] + 2)
    survey.refusal(code=4, noloops_time=2)
    signal_at(1)
    survey.refusal(code=4, noloops_time=2, checkpoint="F")
    assert_close(survey.run(noloops_time=2), expected)


def test_data_simulated_with_format_version_1_still_map_and_still_match_the_simulator(tmp_path):
    common = {"tod": ["white", "oof"], "temperature_only": True, "nside_map": 4, "cglimit": 1e-20, "info": 0}
    from_files, simulated = (
        madam.run(STORED / "simulated-v1" / name, keep=["maps"], path_output=tmp_path, **common)
        for name in ("madam.par", "simulator.yaml")
    )
    assert from_files.hits.sum() == 4 * 720
    np.testing.assert_array_equal(from_files.hits, simulated.hits)
    assert_close(from_files.destriped, simulated.destriped, 1e-5)  # the files are single precision


def test_a_summary_of_format_version_1_still_repeats_its_run_and_reports(survey, truth):
    stored = (STORED / "summary-v1.yaml").read_text()
    (survey.folder / "old.yaml").write_text(stored.replace("/data", str(survey.folder)))
    assert_close(survey.run("old.yaml"), truth[2])
    (survey.folder / "old.yaml").replace(survey.folder / "out/old.yaml")
    assert survey.command("report", "out/old.yaml")[0] == 0
    assert 'alt="Destriped map"' in (survey.folder / "out/old_report.html").read_text()


def test_a_checkpoint_and_a_summary_from_before_prior_ends_stay_pinned(survey):
    pinned = dense.solve(survey.data, 7, spectra=survey.spectra, ends="pinned")[2]
    (survey.folder / "out/map.checkpoint").mkdir(parents=True)
    stored = (STORED / "checkpoint-v1-prior.fits").read_bytes()
    (survey.folder / "out/map.checkpoint/state-main.fits").write_bytes(stored)
    assert "prior_ends was pinned" in survey.refusal(kfilter="T", prior_ends="free")
    assert "Resuming after step 4" in survey.command("run.par", "--set=kfilter=T")[1]
    assert_close(read_map(survey.folder / "out/map.fits"), pinned)
    assert_close(survey.run("out/map_summary.yaml"), pinned)
    (survey.folder / "old.yaml").write_text(
        (STORED / "summary-v1.yaml").read_text().replace("/data", str(survey.folder))
    )
    assert_close(survey.run("old.yaml", kfilter="T"), pinned)
    assert_close(survey.run(kfilter="T"), dense.solve(survey.data, 7, spectra=survey.spectra, ends="free")[2])


def test_baselines_dropped_from_the_first_destriping_stay_out_of_the_second(survey):
    sky = np.cos(np.arange(12.0))
    survey.data.signal[:] = sky[survey.data.pixels] + np.random.default_rng(0).normal(size=(4, 42)).repeat(10, axis=1)
    survey.data.signal[:, 33:40] = np.nan
    survey.write_tod()
    found = survey.run(base_first=10, noloops_time=2, base_second=50, good_baseline_fraction=0.5, temperature_only="T")
    assert np.std(found[0] - sky) < 1e-6
