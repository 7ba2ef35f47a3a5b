"""How the cost changes with the prior, ranks, threads, size, and Monte Carlo mode, and from the command line."""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import yaml
from harness import launch, save_arrays, table, timed_call
from workloads import FINE, WORKLOADS

Row = list[str]
BASELINE_BYTES = 40  # x, b and FᵀC⁻¹F in double precision; r, p, A p and one for the prior in single


def per_step(result: dict) -> float:
    return result["phases"]["solving"] / result["steps"]


def command(ranks: int, *arguments: object) -> tuple[float, str]:
    start = time.perf_counter()
    output = launch(ranks, "-m", "madam", *arguments)
    return time.perf_counter() - start, output


def run(folder: Path, ranks: int, parameters: Path, *options: str) -> tuple[float, dict]:
    """The wall time of the whole command, and its summary."""
    seconds, _ = command(ranks, parameters, f"--set=file_summary={folder}/summary.yaml", *options)
    return seconds, yaml.safe_load((folder / "summary.yaml").read_text())


def simulated(folder: Path, **settings: object) -> Path:
    path = folder / "run.yaml"
    path.write_text(
        yaml.safe_dump({"tod": ["white", "oof"], "path_output": str(folder), "file_map": "!map.fits"} | settings)
    )
    return path


def calls(folder: Path) -> Iterator[Row]:
    """On `fine`."""
    workload = WORKLOADS["fine"]
    pars = workload.pars()
    for ranks in (1, 2):
        save_arrays(folder, workload, ranks)
    timed_call(folder, pars | {"prior_span": "stream", "iter_max": 1, "mcmode": True}, 2, further=1)  # compiles
    two = timed_call(folder, pars, 2)
    one = timed_call(folder, pars, 1)
    threads = timed_call(folder, pars | {"nthreads": 2}, 1)
    yield [
        "2 ranks against 1",
        f"{one['seconds'] / two['seconds']:.2f}× as fast ({two['seconds']:.1f} s, {one['seconds']:.1f} s)",
    ]
    yield ["1 rank of 2 threads against 2 ranks", f"{threads['seconds'] / two['seconds']:.2f}× the time"]
    stream = timed_call(folder, pars | {"prior_span": "stream"}, 2)
    yield [
        "stream prior against period prior, fine",
        f"{stream['seconds'] / two['seconds']:.2f}× the time ({stream['steps']} and {two['steps']} steps)",
    ]
    cached = timed_call(folder, pars | {"mcmode": True}, 2, further=1)
    yield ["a further `destripe_with_cache`", f"{cached['further_seconds'][0] / cached['seconds']:.2f}× the first"]


def priors(folder: Path) -> Iterator[Row]:
    workload = WORKLOADS["scaled"]
    save_arrays(folder, workload, 2)
    period, stream = (timed_call(folder, workload.pars() | {"prior_span": span}, 2) for span in ("period", "stream"))
    yield [
        "stream prior against period prior, scaled",
        f"{stream['seconds'] / period['seconds']:.2f}× the time ({stream['steps']} and {period['steps']} steps)",
    ]


def size(folder: Path) -> Iterator[Row]:
    results = []
    for share in (0.1, 1):
        save_arrays(folder, WORKLOADS["fine"], 2, share)
        results.append(timed_call(folder, WORKLOADS["fine"].pars() | {"iter_max": 20, "pixmode_cross": 4}, 2))
    small, large = results
    yield [
        "10 times the samples",
        f"{per_step(large) / per_step(small):.1f}× the time per step, "
        f"{large['extra_bytes'] / small['extra_bytes']:.1f}× the memory",
    ]


def files(folder: Path) -> Iterator[Row]:
    """`fine` in single-precision FITS files, two components, read from the page cache."""
    command(2, "simulate", folder / "fine", "--paper", *(f"--set={key}={value}" for key, value in FINE.items()))
    os.sync()
    options = [
        f"--set={each}"
        for each in ("tod=white,oof", "prior_span=period", "file_binmap=", "file_hit=", "file_cov=", "file_base=")
    ]
    run(folder, 2, folder / "fine/madam.par", *options, "--set=cglimit=1", "--set=iter_min=1")  # compiles
    seconds, summary = run(folder, 2, folder / "fine/madam.par", *options)
    used, samples = summary["resources"], summary["inputs"]["samples"]
    yield [
        "the whole command on fine",
        f"{seconds:.1f} s ({used['phase_seconds']['reading']:.1f} s reading), {used['peak_bytes'] / samples:.1f} "
        "bytes per sample",
    ]
    estimate = (
        command(1, "check", folder / "fine/madam.par", "--ranks=2", *options)[1]
        .split("Memory: about ")[1]
        .split(" per")[0]
    )
    yield ["`madam check` on it", f"{estimate} per rank, against a peak of {used['peak_bytes_per_rank'] / 1e6:.0f} MB"]


def start_up(folder: Path) -> Iterator[Row]:
    command(1, "simulate", folder / "tiny", "--set=scale=128", "--set=periods=40")
    for title, arguments in (
        ("`madam --help`", ["--help"]),
        ("a tiny run from files, with the prior", [folder / "tiny/madam.par"]),
    ):
        yield [title, f"{min(command(1, *arguments)[0] for _ in range(3)):.2f} s"]


def extremes(folder: Path) -> Iterator[Row]:
    script = Path(__file__).with_name("extremes.py")
    for ranks, case in ((2, "patch"), (1, "detectors"), (1, "files")):
        yield launch(ranks, script, case, folder).strip().split("\t")


def traffic(folder: Path) -> Iterator[Row]:
    """Counts, not times, so the ranks may outnumber the cores."""
    parameters = simulated(
        folder, simulator=FINE, nside_map=256, base_first="0.625 s", kfilter=True, cglimit=1e9, iter_min=1
    )
    for ranks in (2, 4, 8, 16, 32):
        most = run(folder, ranks, parameters)[1]["resources"]["most_on_one_rank"]
        held = (
            f"pointing {most['pointing_bytes'] / 1e6:.1f} MB, "
            f"baselines {BASELINE_BYTES * most['baselines'] / 1e6:.1f} MB, map {most['local_map_bytes'] / 1e6:.1f} MB"
        )
        of_map, of_prior = most["map_bytes_sent_per_step"], most["prior_bytes_sent_per_step"]
        sent = f"map {of_map / 1e6:.1f} MB, prior {of_prior / 1e3:.0f} kB"
        yield [f"{ranks} ranks", f"holds {held}; sends {sent}"]


def kernels(folder: Path) -> Iterator[Row]:
    for line in launch(1, Path(__file__).with_name("kernels.py")).splitlines():
        yield line.split("\t")


STUDIES = {each.__name__: each for each in (kernels, calls, priors, size, files, start_up, extremes, traffic)}

if __name__ == "__main__":
    parser, rows = argparse.ArgumentParser(description=__doc__), []
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    for name in parser.parse_args().studies:
        with tempfile.TemporaryDirectory() as temporary:
            for row in STUDIES[name](Path(temporary)):
                print(": ".join(row), file=sys.stderr, flush=True)
                rows.append(row)
    print(table(["case", "measured"], rows))
