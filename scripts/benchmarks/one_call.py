"""One rank of one timed `destripe` call in a fresh process. The others scripts here start it."""

import json
import pickle
import sys
import time
from pathlib import Path

import numpy as np


def memory(name: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(name))


def main() -> None:
    from mpi4py import MPI

    request, comm = json.loads(sys.argv[1]), MPI.COMM_WORLD
    sys.path[:0] = request["python_path"]
    bare = memory("VmRSS")
    import libmadam_wrapper as wrapper

    imported = memory("VmRSS") - bare
    with open(Path(request["arrays"]) / f"{comm.rank}-of-{comm.size}.pickle", "rb") as file:
        arrays = pickle.load(file)

    def timed(call) -> float:
        comm.Barrier()
        start = time.perf_counter()
        call()
        comm.Barrier()
        return time.perf_counter() - start

    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = memory("VmRSS")
    seconds = timed(lambda: wrapper.destripe(comm, request["pars"], *arrays.values()))
    extra = memory("VmHWM") - before
    cached = [arrays[name] for name in ("timestamps", "pixels", "pixweights", "signal")]
    later = []
    for _ in range(request.get("further", 0)):
        arrays["signal"][:] = np.roll(arrays["signal"], 100_003)  # noise unrelated to the last
        later.append(timed(lambda: wrapper.destripe_with_cache(comm, *cached, b"")))
    result = {
        "seconds": seconds,
        "further_seconds": later,
        "samples": comm.allreduce(arrays["signal"].size),
        "extra_bytes": comm.allreduce(extra),
        "import_bytes": comm.allreduce(imported),
    }
    if comm.rank == 0:
        Path(request["pars"]["path_output"], "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main()
