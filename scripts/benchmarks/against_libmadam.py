"""Time the workloads with this package and, if one is given, with an already built libmadam."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from harness import median_run, save_arrays, table, timed_call
from workloads import WORKLOADS

AGREEMENT = 1e-2  # rms difference over the rms of what destriping removed


def read_map(path: Path) -> np.ndarray:
    data = fits.getdata(path, 1)
    return np.array([data[name].ravel() for name in data.names], float)


def difference(ours: np.ndarray, theirs: np.ndarray, binned: np.ndarray) -> float:
    """The data do not fix the monopole, so it is left out."""
    seen = theirs[0] > -1e30
    if not np.array_equal(seen, ours[0] > -1e30):
        return np.inf
    error, removed = (ours - theirs)[:, seen], (binned - theirs)[:, seen]
    error[0] -= error[0].mean()
    removed[0] -= removed[0].mean()
    return float(np.sqrt(np.mean(error**2) / np.mean(removed**2)))


def describe(name: str, result: dict) -> list[str]:
    phases = ", ".join(f"{phase} {seconds:.2f}" for phase, seconds in result["phases"].items() if seconds >= 0.05)
    per_sample = result["extra_bytes"] / result["samples"]
    print(
        f"  {name}: {result['seconds']:.2f} s ({phases}); {result['steps']} steps; {per_sample:.1f} bytes per sample",
        end="",
    )
    print(f", and {result['import_bytes'] / 1e6:.0f} MB of imports", end="")
    print("; from {:.2f} to {:.2f} s".format(*result["range"]), flush=True)
    return [f"{result['seconds']:.1f} s", str(result["steps"]), f"{per_sample:.1f}"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS), help=", ".join(WORKLOADS))
    parser.add_argument("--libmadam", type=Path, help="a folder that holds libmadam.so and its libmadam_wrapper")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--size", type=float, default=1, help="scales the number of periods")
    parser.add_argument("--runs", type=int, default=3, help="of each side, in turn; the median counts")
    options, rows, agree = parser.parse_args(), [], True
    for name in options.workloads:
        print(name, flush=True)
        workload = WORKLOADS[name]
        with tempfile.TemporaryDirectory() as temporary:
            folder, pars = Path(temporary), workload.pars()
            save_arrays(folder, workload, options.ranks, options.size)
            # An untimed run fills the cache of compiled code, and makes the binned map.
            first = timed_call(folder, pars | {"write_binmap": True}, options.ranks)
            sides = [None, options.libmadam] if options.libmadam else [None]
            runs = [[timed_call(folder, pars, options.ranks, each) for each in sides] for _ in range(options.runs)]
            ours = median_run([each[0] for each in runs])
            rows.append([name, *describe("ours", ours)])
            if options.libmadam:
                theirs = median_run([each[1] for each in runs])
                maps = (
                    read_map(each["output"] / f"madam_{kind}.fits")
                    for each, kind in ((ours, "map"), (theirs, "map"), (first, "bmap"))
                )
                apart = difference(*maps)
                agree &= apart < AGREEMENT
                rows[-1] += [
                    *describe("libmadam", theirs),
                    f"{theirs['seconds'] / ours['seconds']:.1f}×",
                    f"{apart:.0e}",
                ]
    titles = ["workload", "time", "steps", "bytes per sample"]
    titles += ["libmadam: time", "steps", "bytes per sample", "speed", "maps differ by"] if options.libmadam else []
    print(f"\n{table(titles, rows)}")
    return 0 if agree else sys.exit(f"The maps differ by more than {AGREEMENT}.")


if __name__ == "__main__":
    main()
