"""Parameter, simulation, period and spectrum files: ordinary spellings, refusals, and fuzzing."""

import os
import unicodedata
from pathlib import Path
from urllib.parse import unquote

import dense
import numpy as np
import pytest
from astropy.io import fits
from dense import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st
from surveys import NAMES, PARAMETERS, make_survey

import madam
from madam.config import load, values
from madam.config.keys import KEYS
from madam.errors import InputError
from madam.formats.period_table import read_periods
from madam.formats.spectrum_file import read_spectra
from madam.formats.tables.simulation_file import read_simulation_file
from madam.formats.tables.yaml_section import read_dataset
from madam.simulate.survey import read_survey


def spectrum_text(survey):
    frequencies = np.array([5e-4, 1e-3, 1e-1])  # the knee model is a straight line between these, and past them
    rows = [" ".join(map(str, [f, *(spectrum(f) for spectrum in survey.spectra[::-1])])) for f in frequencies]
    return "\n".join(["3 4", " ".join(NAMES[::-1]), " ".join(map(str, survey.data.sigma[::-1])), *rows]) + "\n"


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Latin-1": lambda text: f"# Keihänen, 5 µK\n{text}".encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs, no last newline": lambda text: text.replace(" ", "\t").strip().encode(),
    "comments, blank lines": lambda text: (
        text.replace(" = ", "=").replace("\n", "  # it's fine\n\n! so is this\n").encode()
    ),
    "upper-case keys": lambda text: "\n".join(
        k.upper() + e + v if e else k for k, e, v in (line.partition("=") for line in text.split("\n"))
    ).encode(),
    "Fortran": lambda text: (
        text.replace("1e-", "1.D-").replace(" T ", " .TRUE. ").replace("= 7", "= 7.  ! samples").encode()
    ),
}


@pytest.fixture(scope="module")
def truth_with_prior(tmp_path_factory):
    survey = make_survey(tmp_path_factory.mktemp("prior"))
    return dense.solve(survey.data, 7, spectra=survey.spectra)[2]


@pytest.mark.parametrize("form", SAVED_AS)
def test_text_files_as_people_save_them(survey, truth_with_prior, form):
    (survey.folder / "spectra.txt").write_text(spectrum_text(survey))
    survey.edit("survey.sim", " -1.7 0.05 1e-3", " na na na")
    for name in ("run.par", "survey.sim", "periods.txt", "spectra.txt"):
        (survey.folder / name).write_bytes(SAVED_AS[form]((survey.folder / name).read_text()))
    assert_close(survey.run(kfilter=".true.", file_spectrum="spectra.txt"), truth_with_prior)


def test_awkward_paths_and_names(tmp_path, truth, monkeypatch):
    folder = tmp_path / unicodedata.normalize("NFD", "données #1") / ("long " * 30 + "x") / ("y" * 200)
    folder.mkdir(parents=True)
    survey = make_survey(folder)
    survey.edit("survey.sim", " 1 19a\n", ' 1 "Größe d\'été & 100%"\n')
    monkeypatch.setenv("HOME", str(tmp_path))
    home = unicodedata.normalize("NFC", f"~/{folder.relative_to(tmp_path)}")
    text = (
        f"simulation = \"{home}/survey.sim\"\nfile_pntperiod = '{home}/periods.txt'  # quoted\n"
        'file_map = !"carte é.fits"\n'
    )
    (tmp_path / "my run.par").write_text(
        text + "base_first = 7\nnside_map = 1\ncglimit = 1e-24\npath_output = ~/mes cartes\nunit_tod = µK"
    )
    result = madam.run(tmp_path / "my run.par", keep=["maps"], info=0, file_base="b.fits")
    assert_close(result.destriped, truth[2])
    with fits.open(tmp_path / "mes cartes" / "carte é.fits") as hdus:
        hdus.verify("exception")
        assert unquote(hdus[1].header["DETNAM1"]) == "Größe d'été & 100%" and unquote(hdus[1].header["TUNIT1"]) == "µK"
    assert_close(madam.read_baselines(tmp_path / "mes cartes/b.fits")["Größe d'été & 100%"], truth[0][0])


def test_paths_start_from_the_working_directory_then_the_file(survey, truth, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    assert_close(madam.run(survey.folder / "run.par", keep=["maps"], info=0).destriped, truth[2])
    assert os.path.exists("out/map.fits")
    Path("periods.txt").write_text("1\n1 5\n")
    assert "another in" in load.load("command", load.from_file(survey.folder / "run.par")).warnings[0]
    with pytest.raises(InputError, match="add up to 5"):
        madam.run(survey.folder / "run.par", info=0)


@pytest.mark.parametrize(
    "line, expected",
    [
        ("nside_map = 2", "line 8: nside_map was already given another value at run.par, line 4"),
        ("pixlim_map = 0,001", "line 8: pixlim_map = '0,001': a comma"),
        ("nside_corss = 1", "Did you mean 'nside_cross'?"),
        ("tod_1 = skye", "Did you mean 'sky'?"),
        ("detector1 = 22c", "no detector '22c'"),
        ("tod_1 = sky\ntod_2 = sky", "2 times"),
        ("nside_cross = 16384", "power of two from 1 to 8192"),
        ("kfilter = maybe", "write T or F"),
        ("just words", "not of the form key = value"),
        ("file_root = x", "Write '7 samples' or '7 s'"),
        ("binary_output = T", "binary_output is refused"),
        ("binary_output = T", "binary_output is refused"),
        ("kfilter = T\nbasis_order = 1", "constant baselines"),
        ("file_hit = map.fits", "both called"),
        ("base_second = 0.625", "Write '0.625 s'"),
        ("file_hit = $NO_SUCH_VARIABLE/h.fits", "is not set"),
        ("file_summary = ../run.par", "not a summary"),
        ("file_hit = !../19a_0.fits", "would overwrite an input"),
        ("start_time = 9", "select no sample"),
        ("fsample = 2", "differs from 1"),
        ("bin_subsets = T\ndetset = h: 19a, 19c", "names '19c'"),
    ],
)
def test_refusals(survey, line, expected):
    (survey.folder / "run.par").write_text(PARAMETERS + line)
    (survey.folder / "out").mkdir()
    assert expected in survey.refusal() and not survey.outputs()


@pytest.mark.parametrize(
    "name, old, new, expected",
    [
        ("survey.sim", "fsample = 1.0", "fsample = 1,0", "survey.sim, line 1"),
        ("survey.sim", "nofiles = 3", "nofiles = 3\nfsample = 2", "already given"),
        ("survey.sim", "2 22b", "2 22a", "used twice"),
        ("survey.sim", "file_point = 1 p0_1", "file_point = 1 p0_0", "2 times"),
        ("survey.sim", "19a_0.fits[2]", "19a_0.fits[3]", "no HDU [3]"),
        ("survey.sim", "19a_0.fits[2]", "19a_0.fits[0]", "not a plain binary table"),
        ("survey.sim", "19a_0.fits[2]", "periods.txt", "not a readable FITS file"),
        ("periods.txt", "4\n1", "5\n1", "periods.txt, line 1"),
        ("periods.txt", "2 30", "2 30,5", "periods.txt, line 3"),
    ],
)
def test_refusals_in_other_files(survey, name, old, new, expected):
    survey.edit(name, old, new)
    assert expected in survey.refusal()


def test_keys_without_effect_are_reported(survey):
    code, output = survey.command("run.par", "--set", "allreduce=T", "--set", "precond_width=0", "--set", "nside_map=1")
    assert code == 0 and "no effect on the result: allreduce, precond_width" in output


@pytest.mark.slow
def test_limits_of_a_parameter_file(tmp_path):
    laughs = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
        f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 10)
    )
    for name, text, expected in (
        ("a.yaml", "a: " + "[" * 20 + "]" * 20, "nested deeper"),
        ("b.yaml", laughs, "aliases"),
        ("c.yaml", "a: &a [*a]", "aliases"),
        ("d.par", "#" * (17 << 20), "16 MiB"),
    ):
        (tmp_path / name).write_text(text)
        with pytest.raises(InputError, match=expected):
            load.from_file(tmp_path / name)


@pytest.mark.parametrize(
    "dialect, text, samples",
    [
        ("command", "60", 60),
        ("libmadam", "60", 288),
        ("command", "0.625 s", 3),
        ("libmadam", "48 samples", 48),
        ("command", "1 h", 17280),
        ("libmadam", "period", None),
    ],
)
def test_baseline_length_in_each_dialect(dialect, text, samples):
    assert load.load(dialect, load.from_mapping({"base_first": text}, "test")).base_first.samples(4.8) == samples


def test_overrides_replace_one_member_or_the_whole_list():
    first = load.from_mapping({"tod_1": "a", "tod2": "b", "nside_map": 8}, "file")
    assert load.load("command", first, load.from_assignments(["tod_2=c"])).tod == ("a", "c")
    assert load.load("command", first, load.from_assignments(["tod=d", "nside_map="])).tod == ("d",)


def test_resolved_settings_read_back_the_same():
    given = {
        "tod": ["a"],
        "realisation_7": "b, c",
        "survey": ["s: -1.5e-7 - 2e9, 3e9 - 4e9", "full: all"],
        "detset_nopol": "h: x, y",
        "memory_limit": "2 GiB",
        "base_first": "1.5 min",
        "path_output": "/out",
        "time_unit": 50,
    }
    first = load.load("command", load.from_mapping(given, "test"))
    again = load.load("command", load.from_mapping(load.as_plain(first), "test"))
    assert again == first and first.survey[0].spans[0] == (-1.5e-7, 2e9) and first.realisation == ((7, ("b", "c")),)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from("eEdD"))
def test_any_real_reads_back(number, letter):
    assert values.real(f"{number:.17e}".replace("e", letter)) == number


WORDS = st.sampled_from(
    [
        *"=#\"'![]{}:,-\t~&*|%\\é\x00²٣",
        " ",
        " ",
        "\n",
        "\n",
        "\n  ",
        "- ",
        ": ",
        " = ",
        "0",
        "1",
        "-1",
        "1e999",
        "1e-320",
        "nan",
        "9" * 30,
        "T",
        "na",
        "1 h",
        "a: 1-2",
        "_1",
        ".",
        "/",
    ]
)
SEEDS = {
    "run.par": PARAMETERS + "survey = a: 0 - 5\ntod_1 = sky\nmemory_limit = 2 GB\n",
    "run.yaml": "simulator: {scale: 8, gaps: 0.1}\ntod: [cmb, oof]\nrealisation:\n  - [a, b]\nnside_map: 8\n",
    "set.yaml": (
        "dataset:\n  fsample: 1\n  detectors: [{name: a, sigma: 1}]\n  pointing: {files: '*.sim'}\n  components:\n   "
        " - {name: s, files: '*.sim[1]'}\n"
    ),
    "a.sim": (
        "fsample = 1\ntod_info = 1 1 s\ndetector_info = 1 0 T 1 -1 1 1 1 a\npath_tod = 1 x\nfile_tod = 1 1 t[1]\n"
        "file_satellite = s\nboresight_angle = 8\ndetector_position = 1 0 0 0\n"
    ),
    "periods": "2\n1 100\n2 30\n",
    "spectra": "2 2\na b\n1 2\n0.1 5 6\n0.2 3 4\n",
}


def parse(path):
    if path.suffix in (".par", ".yaml"):
        resolved = load.load("command", load.from_file(path))
        return (
            resolved,
            resolved.dataset and read_dataset(resolved.dataset),
            resolved.simulator and read_survey(resolved.simulator),
        )
    return {
        "a.sim": read_simulation_file,
        "periods": read_periods,
        "spectra": lambda path: read_spectra(path, ["a"], 1.0),
    }[path.name](path)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    for name in sorted(SEEDS):
        (folder / name).write_text(SEEDS[name])
        assert parse(folder / name)
    return folder


@pytest.mark.parametrize("name", SEEDS)
@settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 150)))
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 200), st.integers(0, 9), st.lists(WORDS | st.sampled_from(list(KEYS)), max_size=4)),
        min_size=1,
        max_size=4,
    ),
    tail=st.just(b"") | st.binary(max_size=9),
)
def test_fuzzed_text_gives_only_our_errors(scratch, name, edits, tail):
    text = SEEDS[name]
    for at, removed, words in edits:
        at %= len(text) + 1
        text = text[:at] + "".join(words) + text[at + removed :]
    (scratch / name).write_bytes(text.encode() + tail)
    try:
        parse(scratch / name)
    except InputError as error:
        assert any(
            word in str(error) for word in (name, "dataset", "simulator", "Cannot read", str(scratch), "Settings")
        )


@pytest.mark.slow
@given(st.sampled_from(list(KEYS)), st.lists(WORDS, max_size=4).map("".join) | st.lists(WORDS, max_size=2))
@settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 400)))
def test_any_value_of_any_key_is_read_or_refused(key, value):
    try:
        resolved = load.load("command", load.from_mapping({key: value}, "here"))
    except InputError as error:
        assert "here" in str(error) or KEYS[key].shape == "section"
    else:
        assert load.as_plain(resolved)["nside_map"] >= 1


def test_overrides_of_a_summary_move_the_keys_that_follow_them(survey):
    survey.run()
    summary = load.from_file(survey.folder / "out/map_summary.yaml")
    changed = load.load("command", summary, load.from_assignments(["nside_map=4", "noloops_time=2"]))
    assert changed.nside_cross == 4 and changed.ksecond
    assert "Keep one" in survey.refusal("out/map_summary.yaml", **{"simulator.seed": 3})
    assert "is a simulation file" in survey.refusal("survey.sim")


@pytest.mark.parametrize("name, encoding", [("Keihänen “é” µ", "cp1252"), ("Keihänen карта 地图", "utf-8")])
def test_a_latin_1_comment_leaves_the_values_alone(tmp_path, name, encoding):
    (tmp_path / "run.par").write_bytes("# 5 µK\n".encode("latin-1") + f"file_map = {name}.fits\n".encode(encoding))
    assert load.load("command", load.from_file(tmp_path / "run.par")).file_map == f"{name}.fits"
