"""Follow the tutorial in a temporary folder, and draw its pictures and that of docs/method.md."""

import base64
import io
import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import healpy
import numpy as np
import tutorial
from astropy.io import fits
from matplotlib.figure import Figure
from PIL import Image

import madam

FIGURES = tutorial.PAGE.parent / "figures"
COLOURS = 64  # of a picture's palette, which keeps its file small
FSAMPLE = 4.8  # Hz, in the tutorial's survey
PERIOD = 1152  # samples


class Panel(NamedTuple):
    title: str
    sky: np.ndarray  # NESTED, in K
    limit: float  # of the colour scale, in µK


def save_png(content: bytes, name: str) -> None:
    image = Image.open(io.BytesIO(content)).convert("RGB")
    image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(FIGURES / name, optimize=True)


def save(figure: Figure, name: str) -> None:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    save_png(content.getvalue(), name)


def intensity(demo: Path, name: str) -> np.ndarray:
    """Without its mean, which destriping leaves free."""
    sky = healpy.read_map(demo / f"{name}.fits", nest=True)
    return sky - sky.mean()


def mollweide(sky: np.ndarray) -> np.ndarray:
    nside = healpy.get_nside(sky)
    projection = healpy.projector.MollweideProj(xsize=440)
    image = projection.projmap(sky, lambda x, y, z: healpy.vec2pix(nside, x, y, z, nest=True))
    return np.ma.masked_invalid(image)


def draw_maps(panels: Sequence[Panel], name: str) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        shown = mollweide(panel.sky * 1e6)
        image = axes.imshow(shown, origin="lower", cmap="RdBu_r", vmin=-panel.limit, vmax=panel.limit)
        axes.set_title(panel.title)
        axes.set_axis_off()
        ticks = np.linspace(-panel.limit, panel.limit, 5)
        figure.colorbar(image, orientation="horizontal", shrink=0.7, aspect=30, ticks=ticks, label="µK")
    save(figure, name)


def copy_spectra(report: Path) -> None:
    section = report.read_text(encoding="utf-8").partition("<h2>Power spectra</h2>")[2]
    encoded = re.findall(r"base64,([\w+/=]+)", section)[0]
    save_png(base64.b64decode(encoded), "report_spectra.png")


def draw_baselines(demo: Path) -> None:
    """The first period of one detector: its samples, its true drift, and solved baselines of two lengths."""
    with fits.open(demo / "tod_19a_0000.fits") as file:
        components = {hdu.name.lower(): 1e3 * hdu.data.field(0).ravel()[:PERIOD] for hdu in file[1:]}
    drift = components["oof"]
    seconds = np.arange(PERIOD) / FSAMPLE

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(seconds, sum(components.values()), ".", color="0.75", markersize=3, label="samples, y")
    axes.plot(seconds, drift, color="black", linewidth=0.8, label="the true 1/f noise")
    for length, colour in ((96, "tab:orange"), (3, "tab:blue")):
        result = madam.run(demo / "madam.par", keep="baselines", base_first=length, path_output=demo / "other", info=0)
        solved = 1e3 * np.repeat(result.baselines["19a"][: PERIOD // length], length)
        solved += np.mean(drift - solved)
        label = f"baselines of {length / FSAMPLE:g} s, Fa"
        axes.plot(seconds, solved, drawstyle="steps-post", color=colour, linewidth=2, label=label)
    axes.set(xlabel="time (s)", ylabel="mK", xlim=(0, PERIOD / FSAMPLE))
    figure.legend(loc="outside upper center", ncols=4, frameon=False, markerscale=3)
    save(figure, "baselines.png")


def draw_all(demo: Path) -> None:
    binned = Panel("Binned", intensity(demo, "maps/binned"), 8000)
    destriped = Panel("Destriped", intensity(demo, "maps/destriped"), 1000)
    draw_maps([binned, destriped], "before_and_after.png")

    sky = intensity(demo, "sky/binned")
    with_prior = Panel("Error with the prior", destriped.sky - sky, 1000)
    without_prior = Panel("Error without it", intensity(demo, "no_prior/destriped") - sky, 1000)
    draw_maps([with_prior, without_prior], "errors.png")

    copy_spectra(demo / "maps/destriped_report.html")
    draw_baselines(demo)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for step, printed in tutorial.follow(Path(folder), os.environ):
            print(step.code, printed, sep="\n")
        draw_all(Path(folder, "demo"))


if __name__ == "__main__":
    main()
