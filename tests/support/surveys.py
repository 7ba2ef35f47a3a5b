"""Small data sets as users have them, written with astropy, and the command that maps them."""

import contextlib
import io
import os
import signal
from dataclasses import dataclass
from pathlib import Path

import dense
import healpy
import numpy as np
from astropy.io import fits

from madam import cli

NAMES = ("19a", "19b", "22a", "22b")
FILE_EDGES = (0, 130, 310, 420)
NOISE = ((-1.7, 0.05), (-1.0, 0.1), (-2.0, 0.02), (-1.4, 0.05))  # slope, fknee
PARAMETERS = """simulation = survey.sim
file_pntperiod = periods.txt
base_first = 7
nside_map = 1
cglimit = 1e-24
path_output = out
file_map = !map.fits
"""


def table(name=None, units=(), form="D", **columns):
    units = dict(zip(columns, units, strict=False))
    return fits.BinTableHDU.from_columns(
        [fits.Column(key, form, units.get(key), array=values) for key, values in columns.items()], name=name
    )


def write(path, *tables, **cards):
    primary = fits.PrimaryHDU()
    primary.header.update(cards)
    fits.HDUList([primary, *tables]).writeto(path, overwrite=True)


def read_map(path, **options):
    return np.atleast_2d(healpy.read_map(path, field=None, nest=True, dtype=float, **options)).clip(min=dense.UNSEEN)


@dataclass
class Survey:
    folder: Path
    data: dense.Data
    angles: np.ndarray  # (theta, phi, psi; horn; sample)

    @property
    def spectra(self):
        return [
            dense.knee(sigma, fknee, slope, 1e-3) for sigma, (slope, fknee) in zip(self.data.sigma, NOISE, strict=True)
        ]

    def write_pointing(self, make=lambda theta, phi, psi: table(theta=theta, phi=phi, psi=psi), **cards):
        for horn in range(2):
            for k in range(3):
                write(
                    self.folder / f"p{horn}_{k}.fits",
                    make(*self.angles[:, horn, FILE_EDGES[k] : FILE_EDGES[k + 1]]),
                    **cards,
                )

    def write_tod(self, make=lambda name, values: table(name, ["K"], signal=values), starts=None):
        """The signal is `sky` plus half of `noise`."""
        noise = np.sin(np.arange(FILE_EDGES[-1]))
        for d, name in enumerate(NAMES):
            for k in range(3):
                own = slice(FILE_EDGES[k], FILE_EDGES[k + 1])
                cards = {"TIME0": starts[k]} if starts else {}
                write(
                    self.folder / f"{name}_{k}.fits",
                    make("SKY", self.data.signal[d, own] - noise[own]),
                    make("NOISE", 2 * noise[own]),
                    **cards,
                )

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new))

    def command(self, *arguments):
        """The exit code and the output of `madam ARGUMENTS`, run in this process."""
        output = io.StringIO()
        handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)}
        with contextlib.chdir(self.folder), contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            code = cli.main([*map(str, arguments)])
        for number, handler in handlers.items():
            signal.signal(number, handler)
        return code, output.getvalue()

    def run(self, parameters="run.par", **settings):
        code, output = self.command(parameters, *options(settings))
        assert code == 0, output
        return read_map(self.folder / "out" / "map.fits")

    def refusal(self, parameters="run.par", code=2, **settings):
        got, output = self.command(parameters, *options(settings))
        assert (
            got == code and "Traceback" not in output and output.count("madam: ") - output.count("madam: warning") == 1
        ), output
        return output

    def outputs(self):
        return sorted(os.listdir(self.folder / "out")) if (self.folder / "out").exists() else []


def options(settings):
    return [f"--set={key}={value}" for key, value in settings.items()]


def make_survey(folder, nside=1):
    data, psi = dense.random_data(nside=nside)
    theta, phi = healpy.pix2ang(nside, data.pixels[::2], nest=True)
    survey = Survey(folder, data, np.array([theta, phi, psi[::2] - np.radians(10)]))
    survey.write_pointing()
    survey.write_tod()
    lines = ["fsample = 1.0", "nofiles = 3", "tod_info = 1 1.0 sky", "tod_info = 2 0.5 noise"]
    for d, (name, (slope, fknee)) in enumerate(zip(NAMES, NOISE, strict=True)):
        lines.append(
            f"detector_info = {d + 1} {10 + 90 * (d % 2)} T {data.sigma[d]} {slope} {fknee} 1e-3 {d // 2 + 1} {name}"
        )
        lines += [f"file_tod = {c} {d + 1} {name}_{k}.fits[{c}]" for c in (1, 2) for k in range(3)]
    lines += [f"file_point = {horn + 1} p{horn}_{k}.fits" for k in range(3) for horn in range(2)]
    (folder / "survey.sim").write_text("\n".join(lines) + "\n")
    (folder / "periods.txt").write_text("4\n1 100\n2 30\n3 180\n4 110\n")
    (folder / "run.par").write_text(PARAMETERS)
    return survey
