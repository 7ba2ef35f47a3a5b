"""Flat grids against astropy's WCS: pixels, the files that we write, masks, and grids that are fitted to the data."""

import healpy
import numpy as np
import pytest
import yaml
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from fields import field
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import madam
from madam.config.geometry_file import geometry_of
from madam.pointing.boresight import Boresight
from madam.pointing.flat import OFF_GRID
from madam.pointing.grid import FlatGrid
from madam.pointing.locating import from_angles

PRIOR = {"kfilter": True, "fknee": 0.1, "slope": -1.5, "base_first": 16}


def header(projection="TAN", centre=(57, 0), step=0.1, size=(40, 30), axes=("RA--", "DEC-"), **more):
    cards = {"NAXIS": 2, "NAXIS1": size[0], "NAXIS2": size[1], "CDELT1": -step, "CDELT2": step}
    for k in (1, 2):
        cards |= {f"CTYPE{k}": f"{axes[k - 1]}-{projection}", f"CRVAL{k}": centre[k - 1]}
        cards[f"CRPIX{k}"] = size[k - 1] / 2 + 0.3
    return fits.Header(cards | more)


def saved(path, cards, values=None):
    fits.writeto(path, np.zeros((cards["NAXIS2"], cards["NAXIS1"])) if values is None else values, cards)
    return path


def numbers_by_astropy(wcs, shape, lon, lat):
    """Of flattened pixels; −1 off the image."""
    columns, rows = np.floor(np.add(wcs.world_to_pixel_values(lon, lat), 0.5))
    inside = (columns >= 0) & (columns < shape[1]) & (rows >= 0) & (rows < shape[0])
    return np.where(inside, rows * shape[1] + columns, -1).astype(int)


def hits_by_astropy(wcs, shape, scan, detectors=4):
    numbers = numbers_by_astropy(wcs, shape, *scan.lon_lat)
    return detectors * np.bincount(numbers[numbers >= 0], minlength=np.prod(shape)).reshape(shape)


@given(
    projection=st.sampled_from(["CAR", "TAN"]),
    centre=st.tuples(st.sampled_from([0, 0.01, 94.3, 180, 359.9]), st.sampled_from([0, 22.5, -61, 89.9, -90])),
    step=st.sampled_from([1e-3, 0.02, 0.15]),
    size=st.tuples(st.integers(1, 700), st.integers(1, 600)),
    turn=st.sampled_from([0, 0, 0.4, 2.0]),
    mirrored=st.booleans(),
)
def test_pixels_equal_astropys(projection, centre, step, size, turn, mirrored):
    cos, sin = np.cos(turn), np.sin(turn)
    cards = header(projection, centre, step, size, PC1_1=cos, PC1_2=-sin, PC2_1=sin, PC2_2=cos)
    cards["CDELT1"] *= -1 if mirrored else 1
    wcs, grid = WCS(cards), FlatGrid.of(geometry_of(cards, "test"))
    random = np.random.default_rng(0)
    near = wcs.pixel_to_world_values(*(random.uniform(-0.2, 1.2, (2, 500)) * np.array(size)[:, None] - 0.5))
    lon, lat = np.hstack([near, healpy.vec2ang(random.normal(size=(100, 3)), lonlat=True)])
    lon, lat = lon[np.isfinite(lat)], lat[np.isfinite(lat)]
    theta, phi = np.radians(90 - lat), np.radians(lon)
    want = numbers_by_astropy(wcs, grid.shape, lon, lat)

    unturned = 0.0, 0.0, 0.0, 1.0
    quaternions = Rotation.from_euler("ZYZ", np.stack([phi, theta, 0 * phi], 1)).as_quat()
    for found in (from_angles(theta, phi, 0 * phi, grid), Boresight.of(quaternions, unturned).pointing(unturned, grid)):
        np.testing.assert_array_equal(np.where(found.pixels == OFF_GRID, -1, grid.numbers(found.pixels)), want)


@pytest.mark.parametrize("projection", ["CAR", "TAN"])
@pytest.mark.parametrize(("longitude", "latitude"), [(0.2, -40), (181, 70), (57, 89.5)])
def test_a_fitted_grid_holds_every_sample_where_its_header_says(tmp_path, projection, longitude, latitude):
    scan = field(256, 16, 24, latitude, longitude)
    outputs = {"path_output": tmp_path, "file_map": "m.fits", "file_hit": "h.fits", "file_cov": "c.fits"}
    grid = {"projection": projection, "pixel_size": "20 arcmin"}
    result = madam.make_maps(scan.signal, **scan.arguments() | PRIOR | outputs | grid)

    cards = fits.getheader(tmp_path / "m.fits")
    shape = cards["NAXIS2"], cards["NAXIS1"]
    assert result.hits.sum() == scan.signal.size and shape[0] < 22 and (shape[1] < 60 or latitude > 89)
    for wcs in (WCS(cards).celestial, result.wcs):
        np.testing.assert_array_equal(result.hits, hits_by_astropy(wcs, shape, scan))
    for name, returned in (("m", result.destriped), ("h", result.hits[None]), ("c", result.covariance)):
        np.testing.assert_allclose(fits.getdata(tmp_path / f"{name}.fits"), returned, rtol=1e-6, atol=1e-6)
    assert result.destriped.shape == (3, *shape) and np.isnan(result.destriped[:, result.hits == 0]).all()
    assert cards["CDELT1"] < 0 < cards["CDELT2"] and list(cards).index("CRPIX2") < 36
    assert (cards["CTYPE3"], cards["POLCCONV"]) == ("STOKES", "COSMO")


@pytest.mark.parametrize("cross_factor", [1, 2])
def test_a_sky_on_the_grid_comes_back_from_under_offsets(tmp_path, cross_factor):
    """The grid spans several faces, and the field runs off one of its sides."""
    scan = field(256, 16, 40, 30)
    cards = header("CAR", (57, 0), 0.25, (300, 270), CRPIX1=295.0, CRPIX2=135.0)
    numbers = numbers_by_astropy(WCS(cards), (270, 300), *scan.lon_lat)
    random = np.random.default_rng(0)
    sky = random.normal(size=(3, 135, 150)).repeat(2, axis=1).repeat(2, axis=2)
    i, q, u = sky.reshape(3, -1)[:, numbers]
    offsets = 50 * random.normal(size=(4, 80)).repeat(128, axis=1)
    signal = i + q * np.cos(2 * scan.psi) + u * np.sin(2 * scan.psi) + offsets
    keys = {"file_geometry": saved(tmp_path / "g.fits", cards), "cross_factor": cross_factor, "cglimit": 1e-22}
    result = madam.make_maps(signal, **scan.arguments() | keys, file_summary=tmp_path / "s.yaml")

    seen = result.hits > 0
    error = (result.destriped - sky)[:, seen]
    assert np.abs(error - [[error[0].mean()], [0], [0]]).max() < 1e-4 and seen[:256].any() and seen[256:].any()
    summary = yaml.safe_load(result.summary.read_text())
    assert summary["maps"][0]["samples_off_grid"] == 4 * np.count_nonzero(numbers < 0) > 0
    assert any("off the grid" in each for each in summary["warnings"])


def test_pointing_is_turned_to_the_frame_of_the_grid(tmp_path):
    scan = field(256, 12, 16, 30)
    galactic = SkyCoord(*scan.lon_lat, unit="deg").galactic
    cards = header("TAN", (galactic.l.deg.mean(), galactic.b.deg.mean()), 0.3, (20, 20), ("GLON", "GLAT"))
    result = madam.make_maps(scan.signal, **scan.arguments(), file_geometry=saved(tmp_path / "g.fits", cards))
    want = 4 * np.bincount(numbers_by_astropy(WCS(cards), (20, 20), galactic.l.deg, galactic.b.deg), minlength=400)
    assert np.abs(result.hits.ravel() - want).sum() <= 16  # the two frames' definitions differ by milliarcseconds


@pytest.mark.parametrize("mask_kind", ["image", "healpix"])
@pytest.mark.parametrize("grid", [{"nside_map": 256}, {"projection": "CAR", "pixel_size": "15 arcmin"}])
def test_either_kind_of_mask_keeps_a_bright_source_out_of_the_baselines(tmp_path, mask_kind, grid):
    scan = field(256, 24, 40, 30)
    centre = SkyCoord(57, 30, unit="deg")
    distance = SkyCoord(*scan.lon_lat, unit="deg").separation(centre).deg
    signal = np.broadcast_to(1e3 * (distance < 0.5) * np.cos(40 * distance), scan.signal.shape)
    path = tmp_path / "mask.fits"
    if mask_kind == "image":
        cards = header("TAN", (57, 30), 0.05, (200, 200))
        saved(
            path, cards, 1.0 * (WCS(cards).pixel_to_world(*np.indices((200, 200))[::-1]).separation(centre).deg > 0.6)
        )
    else:
        values = np.ones(12 * 512**2, "f4")
        values[healpy.query_disc(512, healpy.ang2vec(57, 30, lonlat=True), np.radians(0.6), inclusive=True)] = 0
        healpy.write_map(path, values, coord="C", dtype="f4")

    def largest_baseline(**keys):
        result = madam.make_maps(signal, **scan.arguments() | PRIOR | grid | keys, seen_only=True)
        assert result.hits.sum() == signal.size
        return max(np.abs(each).max() for each in result.baselines.values())

    assert largest_baseline(file_inmask=path) < 1e-9 < 1 < largest_baseline()


@pytest.mark.parametrize("grid", [{"nside_map": 128}, {"projection": "TAN", "pixel_size": "30 arcmin"}])
def test_the_seen_pixels_alone_are_those_of_the_whole_maps(grid):
    scan = field(128, 10, 16, -20)
    whole, seen = (
        madam.make_maps(scan.signal, **scan.arguments() | PRIOR | grid, noise_realisations=1, seen_only=each)
        for each in (False, True)
    )
    np.testing.assert_array_equal(seen.pixels, np.flatnonzero(whole.hits))
    np.testing.assert_array_equal(seen.hits, whole.hits.ravel()[seen.pixels])
    pairs = [(getattr(seen, name), getattr(whole, name)) for name in ("destriped", "binned", "covariance")]
    for ours, theirs in [*pairs, (seen.realisations[1], whole.realisations[1])]:
        np.testing.assert_array_equal(ours, theirs.reshape(len(theirs), -1)[:, seen.pixels])


def test_whole_maps_that_cannot_fit_are_refused_and_the_seen_pixels_fit():
    scan = field(8192, 10, 16)
    given = scan.arguments() | {"nside_map": 8192, "memory_limit": "2 GB"}
    with pytest.raises(madam.InputError, match="seen_only=True"):
        madam.make_maps(scan.signal, **given)
    assert madam.make_maps(scan.signal, **given, seen_only=True).hits.sum() == scan.signal.size


@pytest.mark.parametrize("grid", [{"nside_map": 4096}, {"projection": "TAN", "pixel_size": "1 arcmin"}])
def test_the_covariance_of_a_small_field_has_the_seen_pixels_and_describes_the_draws(tmp_path, grid):
    scan = field(4096, 5, 16)
    keys = {"file_covmat": "cov", "path_output": tmp_path, "noise_realisations": 200, "temperature_only": True}
    noise = PRIOR | {"fknee": 0.5, "base_first": 2}
    result = madam.make_maps(scan.signal, **scan.arguments() | noise | grid | keys, seen_only=True)
    (path,) = (each for each in result.files if each.suffix == ".fits" and "INVERSE_COVARIANCE" in fits.open(each))
    with fits.open(path) as file:
        assert file[0].header["MADAMCOV"] == 2
        np.testing.assert_array_equal(file["PIXELS"].data["PIXEL"], result.pixels)
        inverse = file["INVERSE_COVARIANCE"].data
        chi2 = np.mean([each[0] @ inverse @ each[0] for each in result.realisations.values()])
    assert chi2 == pytest.approx(result.pixels.size - 1, rel=0.08)


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        (header("SIN"), "projection SIN"),
        (header("CEA"), "projection CEA"),
        (header(CTYPE1="X", CTYPE2="Y"), "no celestial WCS"),
        (header(axes=("SLON", "SLAT")), "the axis SLON"),
        (header(RADESYS="FK4", EQUINOX=1950.0), "FK4 of 1950"),
        (header(PV1_1=1.0, PV1_2=80.0, CTYPE1="RA---TPV", CTYPE2="DEC--TPV"), "projection TPV|distortions"),
        (header(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", A_ORDER=2, B_ORDER=2, A_2_0=1e-3), "SIP|distortions"),
    ],
)
def test_other_grids_are_refused_by_name(tmp_path, cards, words):
    scan = field(128, 4, 4)
    with pytest.raises(madam.InputError, match=f"file_geometry.*g.fits.*({words})"):
        madam.make_maps(scan.signal, **scan.arguments(), file_geometry=saved(tmp_path / "g.fits", cards))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"projection": "TAN"}, "both projection and pixel_size"),
        ({"projection": "ZEA", "pixel_size": "1 deg"}, "ZEA"),
        ({"projection": "TAN", "pixel_size": "1"}, "arcmin"),
        ({"projection": "TAN", "pixel_size": "1 deg", "nside_cross": 4}, "Use cross_factor"),
        ({"cross_factor": 2}, "for flat grids"),
        ({"projection": "TAN", "pixel_size": "1 deg"}, "this one is wider"),
        ({"projection": "CAR", "pixel_size": "1 arcsec"}, "Raise pixel_size"),
    ],
)
def test_keys_that_do_not_make_a_grid_are_refused(keys, words):
    theta, phi = np.random.default_rng(0).uniform(0.2, 3, (2, 300))
    with pytest.raises(madam.InputError, match=words):
        madam.make_maps(theta, theta=theta, phi=2 * phi, fsample=1, **keys)


def test_pixels_alone_cannot_go_on_a_flat_grid():
    with pytest.raises(madam.InputError, match="Give theta and phi"):
        madam.make_maps(np.ones(9), pixels=np.arange(9), fsample=1, projection="CAR", pixel_size="1 deg")


def test_the_report_shows_a_flat_map_with_its_subsets_and_half_rings(survey):
    flat = {"projection": "CAR", "pixel_size": "30 deg", "file_hit": "h.fits", "file_binmap": "b.fits"}
    subsets = {"bin_subsets": True, "detset": "horn: 19a, 19b", "nsubchunk": 2}
    code, output = survey.command("run.par", *(f"--set={key}={value}" for key, value in (flat | subsets).items()))
    assert code == 0, output
    hits = {path.name: fits.getdata(path) for path in (survey.folder / "out").glob("h*.fits")}
    assert hits["h.fits"].sum() == 2 * hits["h_horn.fits"].sum() == 4 * 420
    code, output = survey.command("report", "out/map_summary.yaml")
    assert code == 0 and (survey.folder / "out" / "map_report.html").read_text().count("data:image/png") >= 5, output
