"""Runs that earlier releases left unfinished. Never regenerate tests/stored/interrupted-v1.tar.xz.

It holds the `survey`, and for each release the outputs and work folders of runs that a signal stopped in step 2.
"""

import tarfile
from dataclasses import replace
from pathlib import Path

import dense
import numpy as np
import pytest
from dense import assert_close
from surveys import options, read_map

ARCHIVE = Path(__file__).parents[1] / "stored" / "interrupted-v1.tar.xz"
each_release = pytest.mark.parametrize("release", ["3fa2dfc", "3b02e83"])


@pytest.fixture
def resume(survey):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(survey.folder)
    for mark in survey.folder.rglob("done-*.json"):
        mark.write_text(mark.read_text().replace("/datum", str(survey.folder)))

    def run(folder, skipped, **settings):
        code, log = survey.command("run.par", *options({"path_output": folder, "file_map": "map.fits"} | settings))
        assert code == 0 and log.count("an earlier run finished it") == skipped and "Resuming after step 2" in log, log
        return {
            path.name: read_map(path) if path.suffix == ".fits" else None for path in (survey.folder / folder).iterdir()
        }

    return run


@each_release
def test_split_mode_goes_on_in_a_chunk(survey, resume, release):
    settings = {"noloops_time": 3, "pixmode_cross": 3, "kfilter": "T"}
    files = resume(f"{release}/split", 1, **settings)
    assert sorted(files) == ["map.fits", "map_summary.yaml"]
    assert_close(files["map.fits"], survey.run(prior_ends="pinned" if release == "3fa2dfc" else "free", **settings))


@each_release
def test_split_mode_goes_on_in_the_second_destriping(survey, resume, release):
    settings = {"noloops_time": 2, "base_second": "70 s"}
    files = resume(f"{release}/second", 2, **settings)
    assert sorted(files) == ["map.fits", "map_summary.yaml"]
    assert_close(files["map.fits"], survey.run(**settings))


@each_release
def test_half_rings_go_on(resume, truth, release):
    files = resume(f"{release}/parts", 1, nsubchunk=2)
    assert sorted(files) == ["map.fits", "map_sub1of2.fits", "map_sub2of2.fits", "map_summary.yaml"]
    assert_close(files["map.fits"], truth[2])


@each_release
def test_realisations_go_on(survey, resume, truth, release):
    settings = {"realisation_1": "noise", "realisation_4": "sky,noise", "file_hit": "hits.fits"}
    files = resume(f"{release}/realisations", 1, **settings)
    assert sorted(files) == ["hits.fits", "map_mc0001.fits", "map_mc0001_summary.yaml", "map_mc0004.fits"]
    assert_close(files["map_mc0004.fits"], truth[2])
    noise = replace(survey.data, signal=np.tile(np.sin(np.arange(420)), (4, 1)))
    assert_close(files["map_mc0001.fits"], dense.solve(noise, 7)[2])


def test_draws_go_on_and_a_later_job_joins_them(survey, resume):
    settings = {"noise_realisations": 3, "noise_first_realisation": 2, "file_hit": "hits.fits"}
    later = {
        "path_output": "3b02e83/draws",
        "file_map": "map.fits",
        "noise_realisations": 1,
        "noise_first_realisation": 5,
    }
    assert survey.command("run.par", *options(later))[0] == 0
    files = resume("3b02e83/draws", 1, **settings)
    assert [name for name in sorted(files) if "summary" not in name] == [
        "hits.fits",
        *(f"map_mc000{k}.fits" for k in (2, 3, 4, 5)),
    ]
    survey.run(noise_realisations=3)
    for name in ("map_mc0002.fits", "map_mc0003.fits"):
        assert_close(files[name], read_map(survey.folder / "out" / name))
    other = survey.command("run.par", *options(later | {"noise_first_realisation": 6, "base_first": 10}))[1]
    assert "map_mc0002.fits comes from other settings (base_first was 7 samples)" in other


@each_release
def test_baselines_are_applied(survey, resume, truth, release):
    assert_close(survey.run(file_base_apply=f"{release}/baselines/base.fits"), truth[2])
