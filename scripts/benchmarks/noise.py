"""What `estimate_noise` adds to the whole command, and what drawing a realisation costs beside solving it."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import yaml
from harness import launch, table
from workloads import WORKLOADS


def run(name: str, folder: Path, **more: object) -> tuple[float, dict[str, float]]:
    """On the simulator, with a galaxy and 10 % flagged: the seconds of the whole command, and of its phases."""
    workload = WORKLOADS[name]
    settings = {"simulator": workload.simulator | {"gaps": 0.1}, "nside_map": workload.survey().nside}
    settings |= {"kfilter": workload.prior, "base_first": f"{workload.baseline} s", "tod": ["galaxy", "white", "oof"]}
    settings |= {"path_output": str(folder), "file_map": "!map.fits"}
    (folder / "run.yaml").write_text(yaml.safe_dump(settings | more))
    start = time.perf_counter()
    launch(2, "-m", "madam", folder / "run.yaml", f"--set=file_summary={folder}/summary.yaml")
    seconds = time.perf_counter() - start
    return seconds, yaml.safe_load((folder / "summary.yaml").read_text())["resources"]["phase_seconds"]


def main() -> None:
    parser, rows = argparse.ArgumentParser(description=__doc__), []
    parser.add_argument("workloads", nargs="*", default=["fine", "scaled", "scaled-10s"])
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    for name in options.workloads:
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            run(name, folder, estimate_noise=True)  # compiles
            runs = [[run(name, folder, estimate_noise=each)[0] for each in (False, True)] for _ in range(options.runs)]
            plain, estimating = map(statistics.median, zip(*runs, strict=True))
            phases = run(name, folder, noise_realisations=8, noise_first_realisation=2)[1]
        times = f"{plain:.1f} s", f"{estimating:.1f} s", f"{estimating / plain:.2f}"
        rows.append([name, *times, f"{phases['reading']:.1f} s", f"{phases['solving']:.1f} s"])
    print(table(["workload", "plain", "estimating", "ratio", "8 draws: reading and drawing", "solving"], rows))


if __name__ == "__main__":
    main()
