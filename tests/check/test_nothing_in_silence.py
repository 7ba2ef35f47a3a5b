"""Settings and data that a run cannot use as they are: it does the right thing, or says so."""

import contextlib
import shutil

import numpy as np
import pytest
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from surveys import FILE_EDGES, NAMES, options, read_map, table, write

import madam
from madam.solve.pointing_store import _hash


@pytest.mark.parametrize(
    "settings, key",
    [
        ({"kfirst": "F", "file_base_apply": "b.fits"}, "file_base_apply"),
        ({"kfirst": "F", "noloops_time": 2}, "noloops_time"),
        ({"file_map": "", "file_hit": "h.fits", "file_base_guess": "b.fits"}, "file_base_guess"),
        ({"kfilter": "T", "diagfilter": 0.1}, "diagfilter"),
        ({"detset": "one: 19a"}, "detset"),
        ({"isubchunk": 1}, "isubchunk"),
        ({"mcmode": "T"}, "mcmode"),
    ],
)
def test_a_key_without_effect_is_named_even_in_a_quiet_run(survey, settings, key):
    assert survey.command("run.par", "--set=info=0", "--set=file_base=../b.fits") == (0, "")
    code, output = survey.command("run.par", *options(settings | {"info": 0}))
    assert code == 0 and f"warning: {key} has no effect" in output


def test_start_time_counts_empty_periods(survey):
    (survey.folder / "periods.txt").write_text("4\n1 100\n2 0\n3 210\n4 110\n")
    survey.run(start_time=2, mission_time=1, file_hit="hits.fits")
    assert read_map(survey.folder / "out/hits.fits").sum() == 4 * 210


@pytest.mark.parametrize("kfirst", ["T", "F"])
def test_a_realisation_with_other_flags_gets_its_own_hits(survey, kfirst):
    for name in NAMES:
        for k, size in enumerate(np.diff(FILE_EDGES)):
            tables = table(signal=np.ones(size)), table(signal=np.where(np.arange(size) < 10, np.nan, 1))
            write(survey.folder / f"{name}_{k}.fits", *tables)
    realisations = {"realisation_1": "sky", "realisation_2": "noise", "realisation_3": "sky"}
    output = survey.command("run.par", *options(realisations | {"file_hit": "hit.fits", "kfirst": kfirst}))[1]
    hits = {path.name: read_map(path).sum() for path in survey.folder.glob("out/hit*")}
    assert hits == {"hit.fits": 4 * 420, "hit_mc0002.fits": 4 * 390} and "flags of realisation 2 differ" in output


@given(st.integers(0, 2**32), st.integers(1, 60))
def test_flags_that_move_symmetrically_change_the_checksum(seed, step):
    start = np.random.default_rng(seed).integers(100)
    outer, inner = np.full((2, 300), 7, np.uint32)
    outer[[start, start + 3 * step]] = inner[[start + step, start + 2 * step]] = 2**32 - 1
    assert _hash(outer) != _hash(inner)


@pytest.mark.parametrize("described_by", ["dataset", "simulation"])
def test_a_summary_repeats_its_run_from_anywhere(survey, tmp_path_factory, described_by):
    detectors = [{"name": "19a", "sigma": 1, "pol": False}]
    files = {"pointing": {"files": "p0_*.fits"}, "components": [{"name": "sky", "files": "19a_*.fits"}]}
    given = {"dataset": {"fsample": 1, "folder": ".", "detectors": detectors, **files}, "simulation": "survey.sim"}
    with contextlib.chdir(survey.folder):
        first = madam.run(**{described_by: given[described_by]}, nside_map=1, file_map="!m.fits", keep="maps", info=0)
        summary = first.summary.absolute()
    other = shutil.copytree(survey.folder, tmp_path_factory.mktemp("other"), dirs_exist_ok=True)
    write(other / "19a_1.fits", *[table(units=["K"], signal=np.arange(180.0))] * 2)
    with contextlib.chdir(other):
        for _ in range(2):  # the second time from the summary that the first wrote
            assert_close(madam.run(summary, keep="maps").destriped, first.destriped)
