"""The share of a smooth sky that each pixel model keeps, by scale, and both models on real scans of IC 443."""

import argparse
import sys
from pathlib import Path

import healpy
import numpy as np
from matplotlib.figure import Figure
from runs import print_table

import madam

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
from rasters import FSAMPLE, raster

MODELS = ("constant", "sloped")
NOISES = ((0.1, -1.7), (1, -2), (1, -3), (3, -3.5))  # knee, slope
SIDE, WAVELENGTHS = 48, (4, 6, 8, 12, 16, 24, 48)  # pixels
REMNANT = 94.27, 22.55  # right ascension and declination


def share_kept(model: str, fknee: float, slope: float, wavelength: float) -> float:
    scan = raster(512, SIDE, 105)
    along = (np.cos(0.4) * scan.phi + np.sin(0.4) * scan.theta) / (scan.size / SIDE)
    given = {"theta": scan.theta, "phi": scan.phi, "times": scan.times, "fsample": FSAMPLE, "seen_only": True}
    given |= {"sigma": 1, "fknee": fknee, "slope": slope, "fmin": 0.01, "kfilter": True, "base_first": 2}
    wave = np.cos(2 * np.pi * along / wavelength)
    result = madam.make_maps(wave, **given, nside_map=512, pixel_model=model, iter_max=3000)
    truth = result.binned[0] - result.binned[0].mean()
    return float(truth @ result.destriped[0] / (truth @ truth))


def by_scale(figures: Path) -> list[list]:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    rows: list[list] = [["model", "knee (Hz)", "slope", *(f"{each} pixels" for each in WAVELENGTHS)]]
    for axes, model in zip(figure.subplots(1, 2, sharey=True), MODELS, strict=True):
        for fknee, slope in NOISES:
            shares = [share_kept(model, fknee, slope, each) for each in WAVELENGTHS]
            rows.append([model, fknee, slope, *(f"{each:.3f}" for each in shares)])
            axes.semilogx(WAVELENGTHS, shares, ".-", label=f"knee {fknee} Hz, slope {slope}")
        axes.set(title=f"pixel_model = {model}", xlabel="wavelength (pixels)", ylabel="share kept")
        axes.set_xticks(WAVELENGTHS, map(str, WAVELENGTHS))
        axes.minorticks_off()
    axes.legend()
    figure.savefig(figures / "share_kept.png", dpi=90)
    return rows


def levelled(result: madam.Result) -> tuple[np.ndarray, float, float]:
    """In mK: the map less a plane that is fitted off the remnant, its mean on it, and its robust scatter off it."""
    if result.wcs is None:
        ra, dec = healpy.pix2ang(4096, result.pixels, nest=True, lonlat=True)
    else:
        ra, dec = result.wcs.pixel_to_world_values(*np.unravel_index(result.pixels, result.wcs.array_shape)[::-1])
    radius = np.hypot((ra - REMNANT[0]) * np.cos(np.radians(REMNANT[1])), dec - REMNANT[1])
    off = (radius > 0.52) & (abs(ra - 94.25) < 0.78) & (abs(dec - 22.575) < 0.705)

    plane = np.stack([np.ones_like(ra), ra - REMNANT[0], dec - REMNANT[1]], 1)
    values = 1e3 * (result.destriped[0] - plane @ np.linalg.lstsq(plane[off], result.destriped[0, off])[0])
    return values, values[radius < 0.35].mean(), 1.4826 * np.median(abs(values[off] - np.median(values[off])))


def real_scans(path: Path, figures: Path) -> list[list]:
    scans = np.load(path)
    given = {"theta": np.radians(90 - scans["dec"]), "phi": np.radians(scans["ra"]), "times": scans["seconds"]}
    given |= {"flags": scans["off_track"] | scans["interference"], "periods": scans["starts"], "frame": "equatorial"}
    given |= {"signal": scans["signal"], "fsample": 25, "kfilter": True, "seen_only": True}
    stated, tangent = {"sigma": 0.007, "fknee": 1, "slope": -2}, {"projection": "TAN", "pixel_size": "0.86 arcmin"}

    rows: list[list] = [["model", "noise", "grid", "2 samples", "4 samples", "0.4 s"]]
    for model, noise in (("constant", stated), ("sloped", stated), ("sloped", {"estimate_noise": True})):
        for grid in ({"nside_map": 4096}, tangent):
            results = (madam.make_maps(**given | noise | grid, pixel_model=model, base_first=n) for n in (2, 4, 10))
            cells = ["{:.0f} ± {:.1f}".format(*levelled(each)[1:]) for each in results]
            rows.append(
                [model, "stated" if noise is stated else "estimated", grid.get("projection", "HEALPix"), *cells]
            )

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for place, model in enumerate(MODELS, 1):
        result = madam.make_maps(**given | stated | tangent, pixel_model=model, base_first=2)
        image = np.full(result.wcs.array_shape, np.nan)
        image.flat[result.pixels] = levelled(result)[0]
        axes = figure.add_subplot(1, 2, place, projection=result.wcs)
        shown = axes.imshow(image, vmin=-30, vmax=330, cmap="inferno")
        axes.set(title=f"pixel_model = {model}", xlabel="right ascension", ylabel="declination")
    figure.colorbar(shown, label="mK")
    figure.savefig(figures / "ic443.png", dpi=90)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    columns = "signal (2, n) in K; ra and dec in degrees, seconds, off_track and interference (n,); and scans' starts"
    parser.add_argument("--scans", type=Path, help=f"a NumPy archive of the real scans: {columns}")
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[2] / "docs" / "figures")
    options = parser.parse_args()
    print_table("share kept", by_scale(options.figures))
    if options.scans:
        print_table("IC 443, in mK", real_scans(options.scans, options.figures))
