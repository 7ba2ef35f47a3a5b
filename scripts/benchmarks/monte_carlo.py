"""What a realisation costs in a run of many, and what a further one costs in another checkout of this package."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import yaml
from harness import launch, table
from workloads import WORKLOADS


def seconds(name: str, count: int, folder: Path, checkout: Path) -> float:
    """Of the whole command, on noise from the simulator."""
    workload = WORKLOADS[name]
    settings = {"simulator": workload.simulator, "nside_map": workload.survey().nside, "kfilter": workload.prior}
    settings |= {"base_first": f"{workload.baseline} s", "path_output": str(folder), "file_map": "!map.fits"}
    settings |= {"prior_span": "period"}  # as in a libmadam call
    draws = {f"realisation_{k}": f"white.{k}, oof.{k}" for k in range(1, count + 1)}
    (folder / "run.yaml").write_text(yaml.safe_dump(settings | draws))
    start = time.perf_counter()
    launch(2, "-P", "-m", "madam", folder / "run.yaml", environment={"PYTHONPATH": str(checkout)})
    return time.perf_counter() - start


def main() -> None:
    parser, here, rows = argparse.ArgumentParser(description=__doc__), Path(__file__).parents[2], []
    parser.add_argument("workloads", nargs="*", default=["fine", "hwp"])
    parser.add_argument("--against", type=Path, default=here, help="the other checkout")
    parser.add_argument("--realisations", type=int, default=16)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    for name in options.workloads:
        with tempfile.TemporaryDirectory() as temporary:
            cases = (options.realisations, here), (3, options.against), (1, options.against)
            for count, checkout in (4, here), (2, options.against):  # these compile
                seconds(name, count, Path(temporary), checkout)
            runs = [[seconds(name, count, Path(temporary), each) for count, each in cases] for _ in range(options.runs)]
        many, three, one = map(statistics.median, zip(*runs, strict=True))
        each, further = many / options.realisations, (three - one) / 2
        rows.append([name, f"{each:.2f} s", f"{further:.2f} s", f"{each / further:.2f}"])
    print(table(["workload", f"each of {options.realisations}", "a further one there", "ratio"], rows))


if __name__ == "__main__":
    main()
