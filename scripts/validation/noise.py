"""The estimate against the noise that the simulator put in, and the realisations against the covariance matrix."""

import argparse
import itertools
import tempfile
from pathlib import Path

import healpy
import numpy as np
from astropy.io import fits
from runs import NOISE, SHORT, SKY, Runner, print_table

MILLION = {"periods": 60, "gaps": 0.1, "sky_nside": 256}  # 1.04e6 samples a detector at 1/16 scale
KNEES, SLOPES = (0.03, 0.1, 0.3), (-0.9, -1.7, -2.5)
DRAWS = 48


def _mask(runner: Runner) -> str:
    """Without the brightest 5 % of the galaxy."""
    galaxy, path = runner.run(["galaxy"], kfirst=False).sky("binned")[0], runner.work / "mask.fits"
    healpy.write_map(path, ~(galaxy > np.nanpercentile(galaxy, 95)), nest=True, coord="E", dtype=np.int16)
    return str(path)


def estimates(work: Path, ranks: int) -> list[list]:
    """Of the four detectors, the one that is furthest off. Map noise is over that with the true parameters."""
    rows: list[list] = [["knee (Hz)", "slope", "error in sigma", "in the knee", "in the slope", "map noise"]]
    settings = SHORT | {"file_inmask": _mask(Runner(work, ranks, 16, MILLION))}
    for knee, slope in itertools.product(KNEES, SLOPES):
        runner = Runner(work / f"{knee}{slope}", ranks, 16, MILLION | {"fknee": knee, "slope": slope})
        run = runner.run(SKY + NOISE, estimate_noise=True, **settings)
        true, found = run.summary["inputs"]["survey"], run.summary["noise"].values()
        errors = [max((each[key] / true[key] - 1 for each in found), key=abs) for key in ("sigma", "fknee", "slope")]
        applied = {"file_noise_apply": str(run.folder / "destriped_noise.fits")}
        noise = [np.nanstd(runner.run(NOISE, **settings | each).sky("destriped"), axis=1) for each in (applied, {})]
        worst = max(noise[0] / noise[1], key=lambda each: abs(each - 1))
        rows.append([knee, slope, *(f"{each:+.1%}" for each in errors), f"{worst:.4f}"])
    return rows


def chi2(work: Path, ranks: int) -> list[list]:
    """On the whole survey at 1/16 scale, with flags, at nside 16."""
    settings = {"nside_map": 16, "file_covmat": "cov", "noise_realisations": DRAWS, "accelerate": "auto"}
    run = Runner(work, ranks, 16, {"gaps": 0.1}).run(NOISE, **SHORT | settings)
    inverse = fits.getdata(run.folder / "cov_inv.fits").astype(float)
    covariance, header = fits.getdata(run.folder / "cov.fits", header=True)
    maps = np.array([np.nan_to_num(1e-6 * run.sky(f"destriped_mc{k + 1:04d}")).T.ravel() for k in range(DRAWS)])
    seconds = sum(each for phase, each in run.summary["resources"]["phase_seconds"].items() if "covariance" in phase)
    print(f"The matrix took {seconds:.0f} s. MODEERR is {header['MODEERR']:.0e}.")

    def row(title: str, values: np.ndarray, modes: int) -> list:
        mean = f"{values.mean():.1f} ± {(2 * modes / DRAWS) ** 0.5:.1f}"
        expected = f"{(2 * modes) ** 0.5:.1f} ± {(modes / DRAWS) ** 0.5:.1f}"
        return [title, modes, mean, f"{values.std(ddof=1):.1f}", expected]

    # Where the correlated noise is: each component's projections on the polynomials of degree 1 to 3 in x, y and z.
    vectors = np.array(healpy.pix2vec(16, np.arange(3072), nest=True))
    powers = [each for each in itertools.product(range(4), range(4), range(2)) if 0 < sum(each) <= 3]
    smooth = np.kron([np.prod(vectors ** np.array(each)[:, None], axis=0) for each in powers], np.eye(3))
    smooth -= smooth @ (free := fits.getdata(run.folder / "cov.fits", "FREE_MODES")).T @ free
    amplitudes = maps @ smooth.T
    of_smooth = np.sum(amplitudes @ np.linalg.inv(smooth @ covariance @ smooth.T) * amplitudes, axis=1)
    return [
        ["modes", "number", "mean χ²", "its scatter", "expected scatter"],
        row(
            "all, under N⁻¹",
            np.sum(maps @ inverse * maps, axis=1),
            np.count_nonzero(np.diag(inverse)) - header["NFREE"],
        ),
        row("multipoles 1 to 3, under N", of_smooth, len(smooth)),
    ]


STUDIES = {"estimates": estimates, "chi2": chi2}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--work", type=Path, help="where the runs are kept; by default they are not")
    options = parser.parse_args()
    for name in options.studies:
        with tempfile.TemporaryDirectory() as temporary:
            print_table(name, STUDIES[name]((options.work or Path(temporary)).absolute(), options.ranks))
