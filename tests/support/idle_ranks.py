"""Run by test_ranks.py on 3 ranks: every key, with ranks that have no samples or no detectors.

Usage: idle_ranks.py FOLDER [DOOR...]. Each file must be the one that the other ranks write without them.
"""

import re
import shutil
import sys
from pathlib import Path

import healpy
import numpy as np
import yaml
from astropy.io import fits
from calls import arguments
from dense import assert_close, random_data
from idle_cases import COMMON, FOR_ALL, FOR_ARRAYS, FOR_CALLS, FOR_FILES, GAINS, NAMES
from mpi4py import MPI
from surveys import make_survey

import libmadam_wrapper as wrapper
import madam
from madam.errors import Interrupted
from madam.solve import progress

world = MPI.COMM_WORLD
folder = Path(sys.argv[1])
DATA, PSI = random_data(gaps=True)

# For each rank: its detectors, first sample and end.
ALL = [0, 1, 2, 3]
SHARES = [
    [([], 0, 420), (ALL, 0, 130), (ALL, 130, 420)],
    [(ALL, 0, 130), (ALL, 130, 130), (ALL, 130, 420)],
    [([0, 1], 0, 420), ([], 0, 7), ([2, 3], 0, 420)],
    [([2, 3], 0, 0), (ALL, 0, 420), ([], 0, 0)],
]


def with_periods(settings):
    """Files have idle ranks only if they have fewer baselines than ranks."""
    return {"base_first": "period", "file_pntperiod": folder / "one.txt"} | {
        key: value for key, value in settings.items() if key != "base_first"
    }


def files(comm, _, settings):
    madam.run(folder / "run.par", comm=comm, keep=["maps", "baselines", "realisations"], **with_periods(settings))


def arrays(comm, share, settings):
    rows, start, stop = share
    own = np.ix_(np.array(rows, int), np.arange(start, stop))
    shift = 2 * (settings["nside_map"] - 1)
    given = {"pixels": DATA.pixels[own] << shift | (DATA.pixels[own] < 0) * -1, "psi": PSI[own], "fsample": 1}
    given |= {"sigma": DATA.sigma[rows], "fknee": 0.05, "slope": -1.5, "names": [NAMES[row] for row in rows]}
    if settings.get("azimuth_order"):
        times = np.arange(start, stop)
        given |= {"azimuth": np.sin(times / 9), "hwp_angle": 0.7 * times, "templates": {"heat": np.cos(times**1.5)}}
        given |= {"focal_plane": {"horn": [row // 2 for row in rows]}}
    periods = [each - start for each in DATA.periods if start <= each < stop]
    madam.make_maps(DATA.signal[own], periods=periods, comm=comm, **given | settings)


def libmadam(comm, share, settings):
    given = arguments(DATA, *share) | {"dets": [NAMES[row] for row in share[0]]}
    wrapper.destripe(comm, settings, **given)
    if settings.get("mcmode"):
        again = (given[name] for name in ("timestamps", "pixels", "pixweights", "signal"))
        wrapper.destripe_with_cache(comm, *again, settings["path_output"] / "cached")
        wrapper.clear_caches()


def values(path):
    """Baselines and noise are by detector, since the ranks decide their order."""
    if path.suffix == ".dat":
        return {"": np.fromfile(path)}
    with fits.open(path) as hdus:
        if "BASELINES" in hdus:
            return madam.read_baselines(path)
        if len(hdus) == 1:
            return {"": np.nan_to_num(hdus[0].data.astype(float))}
        if hdus[1].is_image:
            return {"": hdus[1].data.astype(float)}
        if "GAINS" in hdus:
            return {
                (hdu.name, name, start): np.array([value]) for hdu in hdus[1:] for name, start, _, value, _ in hdu.data
            }
        if "NOISE" in hdus:
            return {name: np.array(numbers, float) for name, *numbers in hdus["NOISE"].data}
        columns = ((hdu, name) for hdu in hdus[1:] for name in hdu.columns.names)
        return {(hdu.name, name): np.nan_to_num(hdu.data[name].astype(float)) for hdu, name in columns}


def warnings_in(summary):
    """Without those of CG, which rounding decides at this cglimit, and without decimals."""
    said = yaml.safe_load(summary.read_text())["warnings"]
    return {re.sub(r"\.\d+", "", each) for each in said if "CG " not in each}


def compare(many, one, tolerance):
    names = [sorted(path.relative_to(each) for path in each.rglob("*.*")) for each in (many, one)]
    assert names[0] == names[1] and names[0], names
    for name in names[0]:
        if name.suffix == ".yaml":
            assert not (differing := warnings_in(many / name) ^ warnings_in(one / name)), differing
            continue
        ours, theirs = values(many / name), values(one / name)
        assert ours.keys() == theirs.keys()
        for key in ours:
            assert_close(ours[key], theirs[key], tolerance)


def interrupted(door, share, settings):
    def stop(*_):
        raise Interrupted("as by a signal")

    save = progress.Progress._save_if_possible
    progress.Progress._save_if_possible = lambda self: (save(self), stop())
    try:
        door(world, share, settings)
    except Interrupted:
        assert world.bcast(any(settings["path_checkpoint"].glob("state-*")))
    else:
        raise AssertionError("it saved no state")
    finally:
        progress.Progress._save_if_possible = save


def prepare():
    make_survey(folder)
    (folder / "one.txt").write_text("1\n1 420\n")
    healpy.write_map(folder / "mask.fits", np.arange(12) > 1, nest=True, dtype=float)
    healpy.write_map(folder / "galaxy.fits", np.cos(np.arange(12)), nest=True, dtype=float)
    (folder / "velocity.txt").write_text("0 30 0 0\n1000 0 30 0\n")
    grid = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -35, "CDELT2": 35, "CRPIX1": 5, "CRPIX2": 3}
    fits.writeto(folder / "grid.fits", np.arange(45.0).reshape(5, 9), fits.Header(grid))
    (folder / "spectra.txt").write_text(f"2 4\n{' '.join(NAMES)}\n1 1 2 2\n0.001 9 9 9 9\n0.5 .1 .1 .1 .1\n")
    (folder / "dataset.yaml").write_text(
        "fsample: 1\ndetectors: [{name: a, pol: false, sigma: 1}]\npointing: {files: 'p0_*.fits[1]'}\n"
        "components: [{name: tod, files: '19a_*.fits[1]'}]\n"
    )


def in_folder(case):
    return {key: folder / value if isinstance(value, Path) else value for key, value in case.items()}


def through(door, cases, shares):
    whole, out = (ALL, 0, 420), folder / door.__name__
    if world.rank == 0:
        stored = {"file_base": "!base.fits", "estimate_noise": True, "file_noise": "!noise.fits", "file_map": ""}
        door(MPI.COMM_SELF, whole, COMMON | stored | {"path_output": folder})
        if door is files:
            door(MPI.COMM_SELF, whole, COMMON | in_folder(GAINS) | {"file_gains": "!gains.fits", "path_output": folder})
    for share in (each[world.rank] for each in shares):
        is_idle = world.rank > 0 if door is files else not share[0] or share[1] == share[2]
        working = world.Split(int(is_idle))
        for case in map(in_folder, cases):
            if world.rank == 0:
                print(door.__name__, share, case, flush=True)
                shutil.rmtree(out, ignore_errors=True)
            world.Barrier()
            if not is_idle:
                door(working, share, COMMON | case | {"path_output": out / "without"})
            settings = COMMON | case | {"path_output": out / "with"}
            if "checkpoint" in case:
                interrupted(door, share, settings)
            door(world, share, settings)
            if world.rank == 0:  # the first map of a noise estimate has short baselines, which all ranks share
                compare(out / "with", out / "without", 0.1 if door is files and "estimate_noise" in case else 1e-5)


if world.rank == 0:
    prepare()
doors = {
    files: (FOR_ALL + FOR_FILES, SHARES[:1]),
    arrays: (FOR_ALL + FOR_ARRAYS, SHARES),
    libmadam: (FOR_ALL + FOR_CALLS, SHARES),
}
for door, (cases, shares) in doors.items():
    if door.__name__ in (sys.argv[2:] or [door.__name__]):
        through(door, cases, shares)
if world.rank == 0:
    print("all cases ran")
