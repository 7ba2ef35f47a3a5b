"""FITS files as people save them give the same map, or a message that names the cause."""

import gzip
import shutil

import dense
import healpy
import numpy as np
import pytest
from astropy.io import fits
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from surveys import NAMES, make_survey, read_map, table, write

import madam
from madam.errors import InputError
from madam.formats.fits import tables as fits_data
from madam.formats.fits.headers import find_table
from madam.formats.mask import read_mask
from madam.pointing.grid import Healpix


def vectors(name=None, **columns):
    return table(name, form="10D", **{key: values.reshape(-1, 10) for key, values in columns.items()})


def scaled_integers(name, values):
    hdu = table(name, form="J", signal=np.rint((values - 3) / 1e-7))
    hdu.header.update(TSCAL1=1e-7, TZERO1=3.0)
    return hdu


POINTINGS = {
    "single": lambda t, p, s: table(form="E", a=t, b=p, c=s),
    "vectors": lambda t, p, s: vectors(a=t, b=p, c=s),
    "extra columns": lambda t, p, s: table(time=t * 0, a=t, b=p, c=s, quality=t * 9),
    "other order": lambda t, p, s: table(PHI=p, THETA=t, PSI=s),
    "degrees": lambda t, p, s: table(
        units=["deg", "degrees", "DEG"], a=np.degrees(t), b=np.degrees(p), c=np.degrees(s)
    ),
    "phi out of range": lambda t, p, s: table(a=t, b=p + 2 * np.pi * (np.arange(p.size) % 7 - 3), c=s),
}
TODS = {
    "single": lambda name, values: table(name, form="E", signal=values),
    "vectors": lambda name, values: vectors(name, signal=values),
    "one row": lambda name, values: table(name, form=f"{values.size}D", signal=values[None]),
    "scaled integers": scaled_integers,
    "extra columns": lambda name, values: table(
        name, FLAG=0 * values, TIME=values + 1, signal=values, other=values * 2
    ),
}


@pytest.mark.parametrize("form", POINTINGS)
def test_pointing_forms(survey, truth, form):
    survey.write_pointing(POINTINGS[form])
    assert_close(survey.run(), truth[2])


@pytest.mark.parametrize("form", TODS)
def test_tod_forms(survey, truth, form):
    survey.write_tod(TODS[form])
    assert_close(survey.run(), truth[2])


def test_gzip_named_hdus_and_empty_files(survey, truth):
    for path in survey.folder.glob("*.fits"):
        path.with_suffix(".fits.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    none = np.zeros(0)
    write(survey.folder / "e.fits", table(a=none, b=none, c=none))
    empty = [
        "file_point = 1 e.fits",
        "file_point = 2 e.fits",
        *(f"file_tod = {c} {d} e.fits" for c in (1, 2) for d in range(1, 5)),
    ]
    for old, new in ((".fits", ".fits.gz"), ("[2]", "[noise]"), ("nofiles = 3", "\n".join(["nofiles = 4", *empty]))):
        survey.edit("survey.sim", old, new)
    assert_close(survey.run(), truth[2])


@pytest.mark.parametrize("mark", [np.nan, np.inf, -1.6375e30, "FLAGS", "logical", "pointing"])
def test_flags(survey, mark):
    def flagged(name, values):
        marked = (np.arange(values.size) % 11 == 3) & (name == "NOISE") & (mark != "pointing")
        if mark in ("FLAGS", "logical", "pointing"):
            flags = (
                fits.Column("FLAG", "L", array=marked)
                if mark == "logical"
                else fits.Column("FLAGS", "I", array=4 * marked)
            )
            return fits.BinTableHDU.from_columns([fits.Column("signal", "D", array=values + 99 * marked), flags])
        return table(form="E", signal=np.where(marked, mark, values))

    survey.write_tod(flagged)
    if mark == "pointing":
        survey.write_pointing(lambda t, p, s: table(a=t, b=np.where(np.arange(t.size) % 11 == 3, -1.6375e30, p), c=s))
    survey.data.pixels[:, np.concatenate([np.arange(a + 3, b, 11) for a, b in ((0, 130), (130, 310), (310, 420))])] = -1
    assert_close(survey.run(), dense.solve(survey.data, 7)[2])


def test_theta_at_the_poles(survey):
    survey.angles[:2, :, :20] = np.reshape([0, 0.3], (2, 1, 1))
    survey.angles[:2, :, 20:40] = np.reshape([np.float32(np.pi), 2.0], (2, 1, 1))  # rounds to above π
    survey.write_pointing()
    survey.data.pixels[:, :20], survey.data.pixels[:, 20:40] = 0, 9
    assert_close(survey.run(), dense.solve(survey.data, 7)[2])


def test_degrees_without_a_unit_are_refused(survey):
    survey.write_pointing(lambda t, p, s: table(a=np.degrees(t), b=np.degrees(p), c=s))
    message = survey.refusal()
    assert "p0_0.fits" in message and "degrees" in message and not survey.outputs()
    survey.write_pointing(lambda t, p, s: table(units=["deg", "deg"], a=np.degrees(t), b=np.degrees(p), c=s))
    assert "'c' has no unit" in survey.refusal()


def test_rotation_to_galactic_happens_once(survey, truth):
    rotator, (theta, phi, psi) = healpy.Rotator(coord=["G", "E"]), survey.angles.reshape(3, -1)
    survey.write_pointing(COORD="GALACTIC")
    assert_close(survey.run(to_galactic="T"), truth[2])
    here = rotator(theta, phi)
    ahead = rotator(
        theta + 1e-7 * np.cos(psi), phi + 1e-7 * np.sin(psi) / np.sin(theta)
    )  # a step along the polarisation
    turned = np.arctan2(np.sin(ahead[1] - here[1]) * np.sin(here[0]), ahead[0] - here[0])
    survey.angles = np.reshape([*here, turned], survey.angles.shape)
    survey.write_pointing(COORD="ECLIPTIC")
    assert_close(survey.run(to_galactic="T"), truth[2])
    assert fits.getval(survey.folder / "out/map.fits", "COORDSYS", 1) == "G"


def test_litebird_noise_parameters(survey, truth):
    survey.edit("survey.sim", " -1.7 ", " 1.7 ")
    assert_close(survey.run(), truth[2])
    message = survey.refusal(kfilter="T")
    assert "line 5" in message and "slope -1.7" in message and f"sigma {survey.data.sigma[0] * 1e-6:.6g}" in message
    survey.edit("survey.sim", f" {survey.data.sigma[1]} -1.0 0.1 1e-3", " 0.0 1.0 na na")
    assert "mode_detweight = 1" in survey.refusal()
    survey.data.sigma[:] = 1
    assert_close(survey.run(mode_detweight=1), dense.solve(survey.data, 7)[2])


@pytest.mark.parametrize(
    "starts, breaks",
    [
        ((0.0, 130.0, 310.0), ()),
        ((0.0, 130.0, 9000.0), [310]),
        ((56811.0, 56811 + 130 / 86400, 56811.1), [310]),
        (("2030-01-01 00:00:00.000", "2030-01-02 00:00:00.000", "2030-01-02 00:03:00.000"), [130]),
    ],
)
def test_prior_stops_where_time_jumps(survey, starts, breaks):
    survey.write_tod(starts=starts)
    assert_close(survey.run(kfilter="T"), dense.solve(survey.data, 7, spectra=survey.spectra, breaks=breaks)[2])


def test_components_in_units_that_do_not_convert_are_refused(survey):
    survey.edit("survey.sim", "2 0.5 noise", "2 1 noise")
    survey.write_tod(lambda name, values: table(name, ["K" if name == "SKY" else "V"], signal=values))
    assert "units differ" in survey.refusal()


def test_damaged_gzip_is_caught(survey):
    path = survey.folder / "19a_1.fits"
    packed = bytearray(gzip.compress(path.read_bytes(), 0))
    packed[6000] ^= 1  # a stored block: only the checksum can tell
    path.write_bytes(packed)
    assert "19a_1.fits is truncated or damaged" in survey.refusal(tod="sky")
    path.write_bytes(packed[:6100])
    assert "19a_1.fits is truncated" in survey.command("check", "run.par")[1]


@pytest.mark.parametrize(
    "nside, nest, dtype, partial",
    [
        (2, False, float, False),
        (8, True, np.int16, False),
        (1, False, np.uint8, False),
        (4, False, "f4", True),
        (4, True, "f4", True),
    ],
)
def test_mask_forms(tmp_path, nside, nest, dtype, partial):
    survey, mask = make_survey(tmp_path, nside=2), np.ones(12 * nside**2)
    mask[[1, 7, -2]] = 0
    at_cross = mask.repeat(4) if nside == 1 else mask.reshape(48, -1).min(axis=1)
    saved = np.where(mask > 0, mask, healpy.UNSEEN) if partial else mask
    healpy.write_map(
        tmp_path / "m.fits", saved if nest else healpy.reorder(saved, n2r=True), nest=nest, dtype=dtype, partial=partial
    )
    assert_close(survey.run(nside_map=2, file_inmask="m.fits"), dense.solve(survey.data, 7, mask=at_cross)[2])


def test_ring_mask_of_any_nside(tmp_path):
    healpy.write_map(tmp_path / "m.fits", np.arange(12 * 6**2) >= 6 * 6**2, dtype=np.int32)
    masked = read_mask(tmp_path / "m.fits", "", print).covers(np.arange(768), Healpix(8))
    z = healpy.pix2vec(8, np.arange(768), nest=True)[2]
    assert masked[z > 0.2].all() and not masked[z < -0.3].any()


def test_mask_in_other_coordinates(survey):
    healpy.write_map(survey.folder / "m.fits", np.ones(12), coord="G", dtype=float)
    assert "warning: The mask m.fits[1] is in Galactic" in survey.command("run.par", "--set", "file_inmask=m.fits")[1]
    survey.write_pointing(COORD="ECLIPTIC")
    assert "is in Galactic coordinates, and the map in ecliptic" in survey.refusal(file_inmask="m.fits")


def test_check_names_every_problem_at_once(survey):
    folder = survey.folder
    (folder / "19a_0.fits").unlink()
    (folder / "22b_2.fits").write_bytes((folder / "22b_2.fits").read_bytes()[:6000])
    shutil.copy(folder / "p0_0.fits", folder / "p0_1.fits")
    survey.edit("survey.sim", "file_tod = 2 2 19b_1.fits[2]\n", "")
    survey.edit("periods.txt", "4 110", "4 111")
    (folder / "out").write_text("a file")
    code, message = survey.command(
        "check",
        "run.par",
        "--set",
        "detector_1=19A",
        "--set=tod=sky,noise",
        *(f"--set=detector_{k + 2}={n}" for k, n in enumerate(NAMES)),
    )
    assert code == 2
    for expected in (
        "Cannot read 19a_0.fits",
        "22b_2.fits is truncated",
        "p0_1.fits[1] has 130 samples",
        "lists 2 files",
        "add up to 421",
        "cannot be written",
        "Did you mean '19a'",
    ):
        assert expected in message


def test_check_gives_size_and_memory_and_writes_nothing(survey):
    code, message = survey.command("check", "run.par", "--ranks", 7)
    assert code == 0 and "1,680 samples of 4 detectors" in message and "per rank on 7 ranks" in message
    assert not (survey.folder / "out").exists()


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder, values = tmp_path_factory.mktemp("tables"), np.random.default_rng(0).normal(size=(2, 120_000))
    for repeat in (1, 24, 60_000):
        shaped = values.reshape(2, -1, repeat)
        write(folder / f"{repeat}.fits", table(form=f"{repeat}D", a=shaped[0], b=shaped[1]))
        raw = (folder / f"{repeat}.fits").read_bytes()
        (folder / f"{repeat}.fits.gz").write_bytes(gzip.compress(raw[:500_001], 1) + gzip.compress(raw[500_001:], 1))
    return folder, values


@given(
    st.sampled_from([1, 24, 60_000]),
    st.sampled_from(["", ".gz"]),
    st.lists(st.integers(0, 120_000), min_size=2, max_size=5, unique=True),
    st.booleans(),
)
def test_any_stretch_of_a_table(tables, repeat, suffix, edges, in_order):
    found, _, columns = find_table(tables[0] / f"{repeat}.fits{suffix}", "1")
    reader, edges = fits_data.TableReader(), sorted(edges) if in_order else edges
    for start, stop in map(sorted, zip(edges, edges[1:], strict=False)):
        np.testing.assert_array_equal(reader.read(found, columns, start, stop), tables[1][:, start:stop])


@given(
    st.lists(
        st.tuples(
            st.integers(0, 4000), st.binary(min_size=1, max_size=4) | st.sampled_from([b"9", b"-", b"'", b" ", b"E9"])
        ),
        max_size=5,
    )
)
def test_damaged_headers_give_only_our_errors(tables, changes):
    raw = bytearray((tables[0] / "24.fits").read_bytes()[:5760] + bytes(1_920_000))
    for at, content in changes:
        raw[at : at + len(content)] = content
    (tables[0] / "damaged.fits").write_bytes(raw)
    try:
        found = find_table(tables[0] / "damaged.fits", "1")[0]
    except InputError as error:
        assert "damaged.fits" in str(error)
    else:
        assert found.start + found.rows * found.row_bytes <= len(raw)


def test_yaml_dataset_with_patterns_and_named_columns(survey, truth):
    survey.write_pointing(lambda t, p, s: table(angle=s, lon=p, colat=t))
    detectors = "".join(
        f"    - {{name: {n}, pointing: {d // 2}, psi_pol: {10 + 90 * (d % 2)}, sigma: {survey.data.sigma[d]}}}\n"
        for d, n in enumerate(NAMES)
    )
    (survey.folder / "run.yaml").write_text(
        f"dataset:\n  fsample: 1\n  detectors:\n{detectors}"
        "  pointing: {files: 'p{pointing}_*.fits', columns: [colat, lon, angle]}\n"
        "  components:\n    - {name: sky, files: '{detector}_?.fits[{component}]', column: SIGNAL}\n"
        "    - {name: noise, weight: 0.5, files: '{detector}_*.fits[2]'}\n"
        "file_pntperiod: periods.txt\nbase_first: 7\nnside_map: 1\ncglimit: 1e-24\npath_output: out\nfile_map: "
        "!map.fits\n"
    )
    assert_close(survey.run("run.yaml"), truth[2])
    (survey.folder / "out/map.fits").unlink()
    assert survey.command("out/map_summary.yaml")[0] == 0
    assert_close(read_map(survey.folder / "out/map.fits"), truth[2])
    survey.edit("run.yaml", "colat", "colatitude")
    assert "Did you mean 'colat'" in survey.refusal("run.yaml")


def test_columns_that_position_would_misread(survey, truth):
    survey.write_tod(lambda name, v: table(name, ["rad", "s"], THETA=0 * v, clock=v + 5, data=v, QUALITY_FLAG=0 * v))
    assert_close(survey.run(), truth[2])
    assert "ignores THETA, clock, QUALITY_FLAG. Only a column named FLAG" in survey.command("run.par")[1]
    survey.write_pointing(lambda t, p, s: table(THETA=t, PHI=p, HWP=0 * s, PSI_POL=s))
    assert "also has 'PSI_POL'" in survey.refusal()


@pytest.mark.parametrize("bits", [1, 8, 19])
def test_bit_array_flags(survey, bits):
    def flagged(name, values):
        marks = np.zeros((values.size, bits), bool)
        marks[3, 0] = marks[5, -1] = True
        columns = [fits.Column("FLAG", f"{bits}X", array=marks), fits.Column("signal", "D", array=values)]
        return fits.BinTableHDU.from_columns(columns)

    survey.write_tod(flagged)
    survey.data.pixels[:, [3, 5, 133, 135, 313, 315]] = -1
    assert_close(survey.run(), dense.solve(survey.data, 7)[2])


def test_unsigned_64_bit_flags(survey):
    def flagged(name, values):
        flags = fits.Column("FLAG", "K", bzero=2**63, array=(np.arange(values.size) == 3).astype(np.uint64))
        return fits.BinTableHDU.from_columns([fits.Column("signal", "D", array=values), flags])

    survey.write_tod(flagged)
    survey.data.pixels[:, [3, 133, 313]] = -1
    assert_close(survey.run(), dense.solve(survey.data, 7)[2])


def test_timelines_that_do_not_belong_together(survey):
    survey.edit("survey.sim", "1 2 19b_0", "1 2 19a_0")
    assert "19a_0.fits[1] is both" in survey.command("run.par")[1]
    survey.write_pointing(COORD="HORIZON")
    assert "'HORIZON'" in survey.refusal()
    survey.write_pointing(TIME0=130.0)
    survey.write_tod(starts=(0.0, 130.0, 310.0))
    assert "in the same order" in survey.refusal()


def test_yaml_merge_keys_and_a_summary_from_elsewhere(survey, monkeypatch):
    (survey.folder / "par").mkdir()
    (survey.folder / "par/run.yaml").write_text(
        "dataset:\n  fsample: 1\n  pointing: {files: 'p0_*.fits'}\n  components: {name: s, files: "
        "'{detector}_?.fits'}\n"
        "  detectors:\n    - &a {name: 19a, sigma: 2, pointing: h}\n    - {<<: *a, name: 19b, psi_pol: 90}\n"
        "nside_map: 1\npath_output: out\nfile_map: !map.fits\n"
    )
    first = survey.run("par/run.yaml")
    monkeypatch.chdir(survey.folder / "par")
    assert_close(madam.run("../out/map_summary.yaml", keep=["maps"], info=0).destriped, first)
