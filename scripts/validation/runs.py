"""Runs of the `madam` command on the paper's simulation. A finished run is kept, and an interrupted one resumes."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import yaml
from astropy.io import fits

from madam.analysis import Residuals

ENVIRONMENT = dict(os.environ, PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
NOISE, SKY = ["white", "oof"], ["cmb", "galaxy"]
SHORT = {"base_first": "0.625 s", "kfilter": True}


def rms(residuals: Residuals, part: str) -> list[str]:
    return [f"{value:.2f}" for value in np.sqrt(residuals.variances()[part])]


def print_table(name: str, table: list[list]) -> None:
    titles, *rows = table
    lines = (f"| {' | '.join(map(str, row))} |" for row in [titles, ["---"] * len(titles), *rows])
    print(f"\n{name}\n", *lines, sep="\n", flush=True)


@dataclass(frozen=True)
class Run:
    folder: Path
    summary: dict

    def sky(self, name: str) -> np.ndarray:
        """In µK, and NaN where unsolved."""
        data = fits.getdata(self.folder / f"{name}.fits", 1)
        values = np.array([data[column] for column in data.names], float)
        return np.where(values < -1e30, np.nan, 1e6 * values)

    @property
    def steps(self) -> int:
        return max(solve["steps"] for solve in self.summary["solves"])

    @property
    def gigabytes(self) -> float:
        return self.summary["resources"]["peak_bytes"] / 1e9

    def estimated_gigabytes(self) -> float:
        """What `madam check` says beforehand."""
        ranks = str(self.summary["resources"]["ranks"])
        command = [sys.executable, "-m", "madam", "check", str(self.folder / "run.yaml"), "--ranks", ranks]
        output = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=True).stdout
        ((number, unit),) = re.findall(r"([\d.]+) ([MG])B in all", output)
        return float(number) / (1000 if unit == "M" else 1)

    @property
    def cpu_hours(self) -> float:
        return self.summary["resources"]["cpu_seconds"] / 3600


@dataclass(frozen=True)
class Runner:
    work: Path
    ranks: int
    scale: int
    survey: dict = field(default_factory=dict)  # other settings of the simulator

    @property
    def simulator(self) -> dict:
        return {"scale": self.scale} | self.survey

    def run(self, tod: list[str], **settings: object) -> Run:
        named = {key: Path(str(value)).stem if key.startswith("file_") else value for key, value in settings.items()}
        words = [f"scale{self.scale}", *tod, *(f"{key}={value}" for key, value in named.items())]
        folder = self.work / "-".join(words).replace(" ", "")
        summary = folder / "destriped_summary.yaml"
        if not summary.exists():
            print(f"Running {folder.name}", flush=True)
            folder.mkdir(parents=True, exist_ok=True)
            common = {
                "simulator": self.simulator,
                "tod": tod,
                "nside_map": 512 // self.scale,
                "path_output": str(folder),
            }
            common |= {"accelerate": "never"} if self.scale == 16 else {}  # its steps compare with the paper's
            outputs = {"file_map": "!destriped.fits", "file_binmap": "!binned.fits", "checkpoint_interval": "20 min"}
            outputs |= {"file_base": "!baselines.fits"} if self.scale == 16 and tod == NOISE else {}
            (folder / "run.yaml").write_text(yaml.safe_dump(common | outputs | settings))
            command = [
                shutil.which("mpirun", path=ENVIRONMENT["PATH"]),
                "-n",
                str(self.ranks),
                sys.executable,
                "-m",
                "madam",
                folder / "run.yaml",
            ]
            with open(folder / "log.txt", "a") as log:
                if subprocess.run(
                    command, env=ENVIRONMENT, stdout=log, stderr=log, stdin=subprocess.DEVNULL
                ).returncode:
                    sys.exit(f"The run failed: see {log.name}")
        return Run(folder, yaml.safe_load(summary.read_text()))

    def white(self) -> np.ndarray:
        return self.run(["white"], kfirst=False).sky("binned")

    def residuals(self, with_signal: bool = False, **settings: object) -> tuple[Residuals, Run]:
        """In µK, with the run on noise."""
        noise = self.run(NOISE, **settings)
        white, sky = self.white(), self.run(SKY, **settings) if with_signal else None
        error = sky.sky("destriped") - sky.sky("binned") if sky else 0 * white
        correlated = noise.sky("destriped") - white
        for each in (error, correlated):
            each[0] -= np.nanmean(each[0])
        return Residuals(error, white, correlated, noise.steps), noise
