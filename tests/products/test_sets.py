"""One series of names holds one set, whichever runs and jobs wrote it."""

import os
import shutil

import numpy as np
import pytest
import yaml
from astropy.io import fits
from calls import arguments
from dense import assert_close, random_data
from mpi4py import MPI
from surveys import options, read_map

import libmadam_wrapper as wrapper
import madam
from madam.products import numbering

OTHER = {"base_first": 20}


@pytest.fixture
def job(survey):
    """Runs without overwriting, and returns the log."""

    def run(code=0, **settings):
        got, log = survey.command("run.par", *options({"file_map": "map.fits", "info": 1} | settings))
        assert got == code, log
        return log

    return run


def draws(first, count):
    return {"noise_first_realisation": first, "noise_realisations": count}


def fits_files(survey):
    return [name.removesuffix(".fits") for name in survey.outputs() if name.endswith(".fits")]


def contents(survey):
    return {path.name: path.read_bytes() for path in (survey.folder / "out").glob("*.fits")}


def summaries(survey):
    return {path.name: yaml.safe_load(path.read_text()) for path in (survey.folder / "out").glob("*.yaml")}


@pytest.mark.parametrize(
    "first, second, expected",
    [
        (draws(1, 1), draws(1, 2), ["map", "map_mc0001", "map_mc0002"]),
        (draws(3, 1), draws(1, 1), ["map", "map_mc0001"]),
        (draws(2, 1), {}, ["map"]),
        ({}, draws(2, 1), ["map_mc0002"]),
        ({}, {"nsubchunk": 2}, ["map", "map_sub1of2", "map_sub2of2"]),
        ({}, {"bin_subsets": "T", "detset": "h: 19a, 22b"}, ["map", "map_h"]),
        ({"realisation_1": "sky"}, {"realisation_2": "noise"}, ["map_mc0002"]),
    ],
)
def test_all_files_of_another_set_get_one_number(survey, job, first, second, expected):
    job(**first | OTHER)
    before = contents(survey)
    job(**second)
    assert contents(survey).items() >= before.items()
    assert sorted(contents(survey).keys() - before.keys()) == [f"{name}_001.fits" for name in expected]


@pytest.mark.parametrize(
    "change, said",
    [
        ({"noise_seed": 5}, "noise_seed was 0"),
        ({"cglimit": 1e-3}, "cglimit was 1e-24"),
        ({"tod": "sky"}, "tod was not set"),
        ({"detset": "h: 19b"}, "the subset h was"),
        ({"file_pntperiod": ""}, "file_pntperiod was periods.txt"),
    ],
)
def test_a_job_with_other_settings_says_why_it_does_not_join(survey, job, change, said):
    common = {"bin_subsets": "T", "detset": "h: 19a"}
    job(**common | draws(2, 1))
    assert said in job(**common | draws(3, 1) | change)
    job(**common | draws(4, 1) | change)
    assert "of that name end in" not in job(**common | draws(5, 1))
    assert fits_files(survey)[4:] == ["map_mc0002", "map_mc0003_001", "map_mc0004_001", "map_mc0005"]


def test_other_data_are_another_set_and_a_copy_is_not(survey, job, tmp_path_factory):
    job(**draws(2, 1))
    copy = shutil.copytree(
        survey.folder, tmp_path_factory.mktemp("staged") / "data", ignore=shutil.ignore_patterns("out")
    )
    (copy / "survey.sim").touch()
    madam.run(copy / "run.par", path_output=survey.folder / "out", file_map="map.fits", info=0, **draws(3, 1))
    survey.data.signal[0, :50] = np.nan
    survey.write_tod()
    assert "comes from other input files" in job(**draws(4, 1))
    assert fits_files(survey) == ["map_mc0002", "map_mc0003", "map_mc0004_001"]


@pytest.mark.parametrize(
    "old, new, said", [("-1.7 0.05", "-1.7 0.06", "other noise spectra"), (" 10 T", " 11 T", "other detectors")]
)
def test_jobs_of_components_must_agree_on_the_instrument(survey, job, old, new, said):
    job(realisation_1="sky", kfilter="T")
    survey.edit("survey.sim", old, new)
    assert f"map_mc0001.fits comes from {said}" in job(realisation_2="noise", kfilter="T")


def test_jobs_write_what_they_share_once_and_each_keeps_its_summary(survey, job):
    shared = {"file_hit": "hits.fits", "file_covmat": "cov", "estimate_noise": "T", "file_summary": "run.yaml"}
    for first in (3, 1, 5, 3):
        assert "is not this run's" not in job(**shared | draws(first, 2))
    maps = [f"map_mc000{k}" for k in range(1, 7)]
    assert fits_files(survey) == ["cov", "cov_inv", "hits", "map", *maps, "map_noise"]
    assert sum(name.endswith(".dat") for name in survey.outputs()) == 4
    firsts = {name: each["settings"]["noise_first_realisation"] for name, each in summaries(survey).items()}
    assert firsts == {"run.yaml": 3, "run_mc0001.yaml": 1, "run_mc0005.yaml": 5}
    for summary in summaries(survey).values():
        assert {"hits.fits", "cov.fits", "map_noise.fits"} < {each["path"] for each in summary["outputs"]}
    with fits.open(survey.folder / "out/map_noise.fits") as noise:
        noise.verify("exception")


def test_a_summary_that_is_named_after_a_shared_file_is_kept(survey, job):
    for first in (2, 3):
        job(file_covmat="cov", **draws(first, 1))
    assert sorted(summaries(survey)) == ["cov_summary.yaml", "cov_summary_mc0003.yaml"]


def test_an_edited_noise_file_is_not_taken_for_the_estimate(survey, job):
    job(estimate_noise="T", **draws(2, 1))
    with fits.open(survey.folder / "out/map_noise.fits", "update") as noise:
        noise["NOISE"].data["SIGMA"] *= 2
    job(estimate_noise="T", **draws(3, 1))
    assert fits_files(survey) == ["map_mc0002", "map_mc0003", "map_noise", "map_noise_001"]


def test_the_same_draws_are_never_there_twice(survey, job):
    job()
    job(**draws(1, 2))
    before = contents(survey)
    assert job(**draws(2, 2)).count("Kept out/map_mc0002.fits") == 1
    assert fits_files(survey) == ["map", "map_mc0001", "map_mc0002", "map_mc0003"]
    assert contents(survey).items() > before.items()


def test_a_draw_that_did_not_converge_gives_way(survey, job):
    job(code=3, iter_max=2, **draws(2, 1))
    job(**draws(2, 1))
    assert fits.getval(survey.folder / "out/map_mc0002.fits", "CONVERGD")
    assert not fits.getval(survey.folder / "out/map.superseded/map_mc0002.fits", "CONVERGD")


@pytest.mark.parametrize("hits", ["hits.fits", "!hits.fits"])
def test_jobs_of_components_share_hits_only_if_their_flags_agree(survey, job, hits):
    with fits.open(survey.folder / "19a_0.fits", "update") as tod:
        tod["NOISE"].data["signal"][:9] = np.nan
    for number, component in enumerate(["sky", "sky", "noise"], 1):
        job(file_hit=hits, **{f"realisation_{number}": component})
    assert fits_files(survey) == ["hits", "hits_mc0003", "map_mc0001", "map_mc0002", "map_mc0003"]
    assert [read_map(survey.folder / f"out/{name}.fits").sum() for name in ("hits", "hits_mc0003")] == [1680, 1671]
    job(realisation_1="noise")
    assert "map_mc0001_001" in fits_files(survey)


def test_overwriting_sets_the_rest_of_the_old_set_aside(survey, job):
    overwrite = {"file_map": "!map.fits"}
    job(**overwrite | draws(1, 2) | OTHER, bin_subsets="T", detset="h: 19a")
    job(**overwrite | draws(3, 1) | OTHER)
    before = contents(survey)
    shutil.copy(survey.folder / "out/map.fits", survey.folder / "out/map_backup.fits")
    job(file_map="map_mc0009.fits", **OTHER)
    assert "and 4 more came from other settings (base_first was 20 samples)" in job(**overwrite | draws(1, 1))
    assert "other settings" not in job(**overwrite | draws(2, 1))
    assert fits_files(survey) == ["map", "map_backup", "map_mc0001", "map_mc0002", "map_mc0009"]
    moved = {path.name: path.read_bytes() for path in (survey.folder / "out/map.superseded").iterdir()}
    assert moved.pop("map_mc0003_summary.yaml") and len(moved) == 5 and moved.items() < before.items()


def test_skip_existing_adds_to_its_own_set_alone(survey, job):
    job(**draws(1, 1))
    assert job(skip_existing="T", **draws(1, 2)).count("which exists") == 2
    log = job(skip_existing="T", noise_seed=1, **draws(1, 1))
    assert "noise_seed was 0" in log and "which exists" not in log
    assert job(skip_existing="T", noise_seed=1, **draws(1, 3)).count("_001.fits, which exists") == 2
    assert [name for name in fits_files(survey) if "_001" not in name] == ["map", "map_mc0001", "map_mc0002"]
    assert "which exists" not in job(skip_existing="T", file_map="!map.fits", noise_seed=1, **draws(1, 2))
    assert_close(*(read_map(survey.folder / f"out/map_mc0002{end}.fits") for end in ("", "_001")))
    assert "skip_existing keeps out/map.fits, which comes from other" in job(skip_existing="T", **OTHER)


def test_names_that_are_free_stay_plain(survey, job):
    job(file_hit="hits.fits")
    job()
    assert "unequal numbers" in job(file_hit="hits.fits", file_base="b.fits")
    assert fits_files(survey) == ["b", "hits", "hits_002", "map", "map_001", "map_002"]


def test_destriped_timelines_get_one_number(survey, job):
    job(write_tod="T", mission_time=1)
    job(write_tod="T")
    assert sum(name.endswith("_destriped_001") for name in fits_files(survey)) == 12


def test_a_job_gives_way_to_one_that_begins_in_the_same_moment(survey, job, monkeypatch):
    job(path_output="rival", **draws(3, 1) | OTHER)
    link = numbering.link_if_free

    def with_rival(source, path):
        monkeypatch.setattr(numbering, "link_if_free", link)
        os.rename(survey.folder / "rival/map_mc0003.fits", survey.folder / "out/map_mc0003.fits")
        return link(source, path)

    monkeypatch.setattr(numbering, "link_if_free", with_rival)
    job(**draws(2, 2))
    assert fits_files(survey) == ["map_mc0002_001", "map_mc0003", "map_mc0003_001"]


def test_libmadams_names_are_one_series(tmp_path):
    def call(**pars):
        common = {"base_first": 7, "nside_map": 1, "info": 0, "path_output": tmp_path, "file_root": "m"}
        before = set(tmp_path.glob("*.fits"))
        wrapper.destripe(MPI.COMM_WORLD, common | pars, **arguments(random_data()[0]))
        return sorted(path.stem for path in set(tmp_path.glob("*.fits")) - before)

    more = {"write_binmap": True, "bin_subsets": True, "detset": ["s: d0, d3"]}
    assert call() == ["m_map"]
    assert call(**more | OTHER) == ["m_bmap_001", "m_map_001", "m_s_bmap_001", "m_s_map_001"]
    assert call(file_root="m_s") == ["m_s_map"]
    assert call(file_root="!m", nsubchunk=2) == ["m_map_sub1of2", "m_map_sub2of2"]
    call(file_root="!m", **OTHER)
    assert sorted(os.listdir(tmp_path / "m.superseded")) == ["m_map_sub1of2.fits", "m_map_sub2of2.fits"]


def test_arrays_are_known_by_their_content(tmp_path):
    data, psi = random_data()

    def call(first):
        given = {"pixels": data.pixels, "psi": psi, "fsample": 1, "nside_map": 1, "path_output": tmp_path}
        result = madam.make_maps(data.signal, file_map="m.fits", file_hit="h.fits", **given | draws(first, 1))
        return [path.stem for path in result.files]

    assert call(2) == ["m_mc0002", "h"] and call(3) == ["m_mc0003", "h"]
    psi[1, 77] += 0.1
    assert call(4) == ["m_mc0004_001", "h_001"]
