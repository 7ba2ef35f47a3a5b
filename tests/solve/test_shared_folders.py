"""Jobs that share a folder keep each other's progress, and a resumed job keeps to its own set."""

import os
import subprocess

import pytest
import yaml
from astropy.io import fits
from dense import assert_close
from launching import ENVIRONMENT, mpi_command
from surveys import options, read_map

from madam.solve import progress

FIRST = {"file_map": "map.fits", "noise_realisations": 2}
SECOND = FIRST | {"noise_first_realisation": 3}
SPLIT = {"noloops_time": 2, "file_map": "map.fits"}


@pytest.fixture
def job(survey):
    def run(code=0, **settings):
        got, log = survey.command("run.par", *options(settings))
        assert got == code, log
        return log

    return run


@pytest.fixture
def during(monkeypatch):
    """Calls a function in step 2 of that solve from now. By default it sends this process SIGTERM."""

    def arm(solve, function=lambda: os.kill(os.getpid(), 15)):
        left = iter(range(solve - 1, -1000, -1))
        monkeypatch.setattr(
            progress, "_show_step", lambda state, *_: len(state.history) != 2 or next(left) or function()
        )

    return arm


def resumed(log, skipped):
    return log.count("an earlier run finished it") == skipped and "Resuming after step 2" in log


def test_a_job_that_ends_leaves_the_progress_of_another(survey, job, during):
    during(3)
    job(code=4, **FIRST)
    job(**SECOND)
    job(file_map="map.fits", file_binmap="!b.fits", noise_realisations=1, noise_first_realisation=9)
    assert resumed(job(**FIRST), 2)
    names = [name for name in survey.outputs() if name.startswith("map") and "summary" not in name]
    assert names == ["map.fits", *(f"map_mc000{k}.fits" for k in (1, 2, 3, 4, 9))]


def test_the_noise_estimate_stays_until_the_last_job_ends(survey, job, monkeypatch):
    from madam import pipeline

    write = pipeline.write

    def other_job_and_signal(*arguments):
        monkeypatch.setattr(pipeline, "write", write)
        assert "Skipping the noise estimate" in job(estimate_noise="T", **SECOND)
        raise KeyboardInterrupt

    monkeypatch.setattr(pipeline, "write", other_job_and_signal)
    job(code=4, estimate_noise="T", **FIRST)
    assert "Skipping the noise estimate" in job(estimate_noise="T", **FIRST)
    assert "map.checkpoint" not in survey.outputs()


def test_a_file_that_another_job_is_writing_stays(survey, job, monkeypatch):
    fsync = os.fsync

    def with_other_job(descriptor):
        if "checkpoint" in os.readlink(f"/proc/self/fd/{descriptor}"):
            monkeypatch.setattr(os, "fsync", fsync)
            job(**SECOND)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", with_other_job)
    job(**FIRST)
    assert "map_mc0004.fits" in survey.outputs() and "map.checkpoint" not in survey.outputs()


@pytest.mark.parametrize("mode", [{}, {"noloops_time": 2}])
def test_jobs_with_other_outputs_share_path_checkpoint(survey, job, during, mode):
    jobs = [{"path_output": name, "base_first": length} | mode for name, length in (("a", 7), ("b", 10), ("c", 7))]
    for each in jobs:
        during(1 + len(mode))
        assert "Resuming" not in job(code=4, path_checkpoint="work", **each)
    for each in jobs:
        assert resumed(job(path_checkpoint="work", **each), len(mode))
        assert_close(
            read_map(survey.folder / each["path_output"] / "map.fits"), survey.run(**each | {"path_output": "out"})
        )
    assert not (survey.folder / "work").exists()


@pytest.mark.parametrize("checkpoint", ["T", "F"])
def test_split_mode_runs_at_the_same_time_keep_their_baselines_apart(survey, job, during, checkpoint):
    expected = [survey.run(noloops_time=2, tod=tod) for tod in ("noise", "sky")]
    during(1, lambda: job(tod="noise", checkpoint=checkpoint, **SPLIT))
    job(tod="sky", checkpoint=checkpoint, **SPLIT)
    for number, sky in enumerate(expected, 1):
        assert_close(read_map(survey.folder / f"out/map_00{number}.fits"), sky)
    assert "map.checkpoint" not in survey.outputs()


def test_a_run_without_checkpoints_leaves_those_of_another(job, during):
    during(2)
    job(code=4, **SPLIT)
    job(checkpoint="F", **SPLIT)
    job(noise_realisations=1, noise_first_realisation=2)
    assert resumed(job(**SPLIT), 1)


def test_a_job_leaves_a_state_of_other_settings(job, during):
    def interrupted_job():
        during(1)
        job(code=4, base_first=10)

    during(1, interrupted_job)
    job()
    assert resumed(job(base_first=10), 0)


@pytest.mark.parametrize("stopped_in", [1, 2])
def test_draws_of_another_seed_are_not_kept(survey, job, during, stopped_in):
    """Neither a state, nor a finished draw."""
    during(stopped_in)
    job(code=4, **SECOND)
    if stopped_in == 2:
        (survey.folder / "out/map.checkpoint/state-realisation-4.fits").unlink()
    assert ("other data", "noise_seed was 0")[stopped_in - 1] in job(code=2, noise_seed=1, **SECOND)


def test_a_resumed_job_keeps_its_number(survey, job, during):
    job(file_map="map.fits")
    during(2)
    job(code=4, file_map="map.fits", nsubchunk=2)
    assert resumed(job(file_map="map.fits", nsubchunk=2), 1)
    assert [name for name in survey.outputs() if name.endswith(".fits")] == [
        *("map.fits", "map_001.fits", "map_sub1of2_001.fits", "map_sub2of2_001.fits")
    ]


def test_a_draw_that_was_written_but_not_marked_is_not_doubled(survey, job, during):
    during(2)
    job(code=4, **SECOND)
    (survey.folder / "out/map.checkpoint/done-realisation-3.json").unlink()
    job(**SECOND)
    assert survey.outputs() == ["map_mc0003.fits", "map_mc0003_summary.yaml", "map_mc0004.fits"]


def test_a_mark_does_not_vouch_for_a_file_that_was_overwritten(survey, job, during):
    settings = SECOND | {"file_map": "!map.fits"}
    during(2)
    job(code=4, **settings)
    expected = read_map(survey.folder / "out/map_mc0003.fits")
    job(checkpoint="F", noise_seed=1, **settings)
    assert resumed(job(**settings), 0)
    assert_close(read_map(survey.folder / "out/map_mc0003.fits"), expected)


@pytest.mark.parametrize("before, after, skipped", [(1e-4, 1e-20, 0), (1e-20, 1e-4, 1)])
def test_a_resumed_set_meets_its_last_cglimit(survey, job, during, before, after, skipped):
    during(2)
    job(code=4, cglimit=before, **SECOND)
    assert resumed(job(cglimit=after, **SECOND), skipped)
    residuals = [fits.getval(path, "CGRESID") for path in (survey.folder / "out").glob("*.fits")]
    assert len(residuals) == 2 and max(residuals) < after


@pytest.mark.slow
def test_jobs_at_the_same_time(survey):
    """Two sets, of three jobs each, race for the same names."""
    common = {"file_map": "map.fits", "file_hit": "hits.fits", "file_summary": "all.yaml", "noise_realisations": 3}
    jobs = [{"noise_first_realisation": first + 9 * seed, "noise_seed": seed} for first in (1, 4, 7) for seed in (0, 1)]
    commands = [
        mpi_command(1 + (number == 2), "-m", "madam", "run.par", *options(common | each))
        for number, each in enumerate(jobs)
    ]
    processes = [
        subprocess.Popen(each, cwd=survey.folder, env=ENVIRONMENT, stdout=subprocess.DEVNULL) for each in commands
    ]
    assert [each.wait(600) for each in processes] == [0] * 6
    out, endings = survey.folder / "out", {0: set(), 1: set()}
    for summary in (yaml.safe_load(path.read_text()) for path in out.glob("all*.yaml")):
        maps = [each["path"] for each in summary["outputs"] if each["kind"] == "destriped"]
        endings[summary["settings"]["noise_seed"]] |= {name.endswith("_001.fits") for name in maps}
    assert [len(list(out.glob(each))) for each in ("all*", "map_mc*", "hits*", "*.checkpoint")] == [6, 18, 2, 0]
    assert endings in ({0: {False}, 1: {True}}, {0: {True}, 1: {False}})
