"""What differs on a cluster: shared files, many tables, Slurm's shell and its script.

Large messages and uneven memory are cases in on_ranks.py.
"""

import gc
import os
import pickle
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from archives import Flight, write_litebird
from astropy.io import fits
from dense import assert_close, baseline_ranges
from launching import ENVIRONMENT
from surveys import read_map, table, write

import madam
from madam.config import load
from madam.formats.litebird.header import Request, compact, read_header
from madam.formats.opening import open_timelines
from madam.formats.shares import read_in_shares
from madam.parallel import launch
from madam.parallel.team import Team
from madam.products.tod_files import TodInput, outputs_by_rank

STEP_OF_FOUR = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
NOTING_WRITES = """
import os, sys
from madam import cli
pwrite = os.pwrite
def noted(descriptor, *rest):
    os.write(1, f"wrote {os.readlink(f'/proc/self/fd/{descriptor}')} {os.getpid()}\\n".encode())
    return pwrite(descriptor, *rest)
os.pwrite = noted
sys.exit(cli.main(sys.argv[1:]))
"""


def test_no_file_is_written_by_two_ranks(mpirun, survey):
    settings = "file_base=b.fits", "write_tod=T", "noloops_time=2", "checkpoint_interval=1 ms", "cglimit=1e-6", "info=0"
    output = mpirun(
        4, "-c", NOTING_WRITES, "run.par", *(f"--set={each}" for each in settings), cwd=survey.folder
    ).stdout
    writes = {tuple(line.split()[1:]) for line in output.splitlines() if line.startswith("wrote")}
    assert len({path for path, _ in writes}) == len(writes) > 15 and len({process for _, process in writes}) > 1
    lengths = [stop - start for _, start, stop in baseline_ranges(survey.data.periods, 420, 7)]
    baselines = np.repeat(madam.read_baselines(survey.folder / "out/b.fits")["22b"], lengths)
    cleaned = np.concatenate([fits.getdata(survey.folder / f"out/22b_{k}_destriped.fits")["signal"] for k in range(3)])
    assert_close(cleaned, survey.data.signal[3] - baselines)


@pytest.mark.parametrize("key", ["file_base_apply", "file_base_guess"])
def test_erased_baselines_are_noticed(survey, key):
    survey.run(file_base="../b.fits")
    with fits.open(survey.folder / "b.fits", "update") as file:
        file["BASELINES"].data[100:103] = 0
    assert "do not match their checksum" in survey.refusal(**{key: "b.fits"})
    with pytest.raises(madam.InputError, match="checksum"):
        madam.read_baselines(survey.folder / "b.fits")
    fits.delval(survey.folder / "b.fits", "CRCBLOCK")
    survey.run(**{key: "b.fits"})


def test_a_baseline_file_whose_tables_disagree_is_refused_and_a_further_image_is_not(survey):
    survey.run(file_base="../b.fits")
    expected = madam.read_baselines(survey.folder / "b.fits")["22b"]
    fits.append(survey.folder / "b.fits", np.zeros(3))
    assert np.array_equal(madam.read_baselines(survey.folder / "b.fits")["22b"], expected)
    with fits.open(survey.folder / "b.fits", "update") as file:
        file["DETECTORS"].data["FIRST_ROW"][1] += 1
    assert "do not agree" in survey.refusal(file_base_apply="b.fits")


def test_check_says_the_same_on_two_ranks(mpirun, survey):
    flagged = [line for line in survey.command("check", "run.par")[1].splitlines() if "Flagged:" in line]
    assert flagged[0] in mpirun(2, "-m", "madam", "check", "run.par", cwd=survey.folder).stdout


@pytest.mark.slow
def test_a_table_that_is_not_read_takes_a_few_bytes(tmp_path):
    def held(count):
        folder = tmp_path / str(count)
        folder.mkdir()
        write(folder / "all.fits", table(theta=[1.0], phi=[1.0], psi=[1.0]), table(signal=[1.0]))
        for k in range(count):
            os.link(folder / "all.fits", folder / f"day_{k:04d}.fits")
        dataset = {"fsample": 1, "folder": str(folder), "detectors": [{"name": f"d{k}", "sigma": 1} for k in range(10)]}
        dataset |= {"pointing": {"files": "day_*[1]"}, "components": [{"name": "all", "files": "day_*[2]"}]}
        settings = load.load("python", load.from_mapping({"dataset": dataset}, "test"))
        tracemalloc.start()
        timelines = open_timelines(Team(), settings)
        gc.collect()
        interned = tracemalloc.Filter(False, "*/pathlib*")  # Python's table of strings may be resized there
        size = sum(each.size for each in tracemalloc.take_snapshot().filter_traces([interned]).traces)
        tracemalloc.stop()
        assert timelines.signal(9, count - 1, count) == 1
        return size

    held(1)
    assert (held(128) - held(64)) / (20 * 64) < 60


def test_a_further_litebird_file_takes_a_few_bytes_for_each_detector(tmp_path):
    def sent(detectors):
        (folder := tmp_path / str(detectors)).mkdir()
        write_litebird(folder, Flight(detectors))
        paths = sorted(map(str, folder.glob("*.h5")))
        request = Request(("tod",), only_these=True, global_flags=True, flags=True, plate=True)
        headers = read_in_shares(Team(), paths, lambda path: read_header(path, request), compact)
        return (len(pickle.dumps(headers)) - len(pickle.dumps(headers[:1]))) / (len(headers) - 1)

    assert (sent(44) - sent(4)) / 40 < 20


def test_a_rank_learns_only_of_the_tod_files_that_it_has_samples_of():
    inputs = [TodInput(0, k, "a", f"day{k}.fits") for k in range(100)]
    by_rank = outputs_by_rank(inputs, np.arange(101) * 10, [0, 15, 15, 32, 1000])
    days = [[each.tables[0].observation for each in own] for own in by_rank]
    assert days == [[0, 1], [1], [1, 2, 3], list(range(3, 100))]
    assert [each.writer for each in by_rank[2]] == [0, 2, 2]


def test_only_a_real_mix_up_stops_a_run(mpirun, survey, truth):
    def command(*arguments, **variables):
        return mpirun(1, *arguments, cwd=survey.folder, check=False, env=STEP_OF_FOUR | variables)

    refused, checked = (command("-m", "madam", each, "run.par") for each in ("run", "check"))
    assert refused.returncode == 2 and "MADAM_RUN_ALONE=1" in refused.stderr and not survey.outputs()
    assert checked.returncode == 0 and "would be refused" in checked.stderr
    in_shell = {"SLURM_PTY_PORT": "40000", "PMI_SIZE": "4", "PMI_RANK": "0", "PMI_FD": "99"}
    for variables in (in_shell, {"MADAM_RUN_ALONE": "1"}):
        assert command("-m", "madam", "run.par", "--set=file_base=!b.fits", **variables).returncode == 0
        assert_close(read_map(survey.folder / "out/map.fits"), truth[2])
    assert command("-c", "import madam; print(len(madam.read_baselines('out/b.fits')))").stdout == "4\n"
    assert "think that it is alone" in command("-c", "import madam; madam.run('run.par')").stderr


@pytest.mark.parametrize("step, hidden", [("0", []), ("1", ["PMIX_NAMESPACE"])])
def test_an_srun_within_the_shell_does_not_wait_for_the_shells_tasks(monkeypatch, step, hidden):
    variables = {"SLURM_PTY_PORT": "40000", "PMIX_NAMESPACE": "slurm.pmix.3.0", "SLURM_STEP_ID": step}
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(launch, "_has_terminal", lambda: False)
    monkeypatch.setattr(launch, "_ancestors", lambda: [(2, "slurmstepd")])
    assert launch.misleading_variables("Open MPI") == hidden


def test_the_job_script_requeues_only_after_progress(survey, signal_at, monkeypatch):
    """srun is played by a script that repeats a real run's message, and ends as after KillOnBadExit."""
    signal_at(2)
    in_solving = survey.refusal(code=4)
    monkeypatch.setattr("madam.check.run.describe_size", lambda *_: os.kill(os.getpid(), 15))
    in_reading = survey.refusal(code=4)
    for name, body in (("srun", "cat said >&2; exit 137"), ("scontrol", 'echo "$@"')):
        (survey.folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (survey.folder / name).chmod(0o755)
    variables = ENVIRONMENT | {"PATH": f"{survey.folder}:{ENVIRONMENT['PATH']}", "SLURM_JOB_ID": "7"}
    for message, expected in ((in_solving, "requeue 7\n"), (in_reading, "")):
        (survey.folder / "said").write_text(message)
        command = ["bash", Path(__file__).parents[2] / "scripts/madam.slurm", "run.par"]
        process = subprocess.run(command, cwd=survey.folder, env=variables, capture_output=True, text=True)
        assert (process.returncode, process.stdout, process.stderr) == (137, expected, message)


def test_after_madam_compile_a_run_writes_only_its_outputs(mpirun, survey):
    assert "The kernels are in" in mpirun(1, "-m", "madam", "compile").stdout
    script = """
import os, sys
sys.dont_write_bytecode = True
def note(event, given):
    if event == "open" and given[2] & (os.O_WRONLY | os.O_RDWR) or event in ("os.mkdir", "fcntl.flock"):
        os.write(1, f"touched {given[0]}\\n".encode())
sys.addaudithook(note)
from madam import cli
sys.exit(cli.main(sys.argv[1:]))
"""
    settings = (
        "kfilter=T",
        "accelerate=always",
        "estimate_noise=T",
        "noise_realisations=5",
        "nside_map=64",
        "pixmode_cross=4",
    )
    settings += ("base_first=13", "nside_cross=64", "iter_max=3", "cglimit=1e9", "pixlim_map=0")
    output = mpirun(2, "-c", script, "run.par", *(f"--set={each}" for each in settings), cwd=survey.folder).stdout
    touched = [survey.folder / line.split()[1] for line in output.splitlines() if line.startswith("touched")]
    assert touched and [each for each in touched if not each.is_relative_to(survey.folder)] == []
