"""Two ways to make further realisations cheaper that the package does not use, measured on a part of `fine`."""

import time

import numpy as np
from workloads import FINE

from madam.config import load
from madam.destripe.packed_pointing import AHEAD, STREAM_AHEAD
from madam.kernels import buffers
from madam.kernels.compiled import kernel
from madam.kernels.simd import lane, load4, load8, load_integers4, prefetch, store, vector
from madam.parallel.team import Team
from madam.sources.opening import open_source
from madam.steps import preflight
from madam.steps.job import Job
from madam.steps.problem import Problem
from madam.steps.reader import Reader


def build(simulator: dict, nside: int, baseline: str) -> tuple[Job, Problem]:
    given = {
        "simulator": simulator,
        "tod": "white,oof",
        "nside_map": nside,
        "base_first": baseline,
        "kfilter": True,
        "info": 0,
    }
    settings, team = load.load("python", load.from_mapping(given, "benchmark")), Team()
    job, source = Job(settings, team, ["destriped"]), open_source(team, settings)
    return job, Problem(
        job, Reader(job, source, preflight.prepare(job, source).plan, None, job.basis), True, reusable=True
    )


def deflated_cg(problem: Problem, b: np.ndarray, space: list, deflate: bool) -> list:
    """Starts from the best solution in `space`, rows (p, A p) of unit A-norm. Returns its own such rows."""
    known, applied = (np.array([each[k] for each in space]).reshape(-1, b.size) for k in (0, 1))
    gram = np.linalg.pinv(known @ applied.T, 1e-10, hermitian=True) if space else np.zeros((0, 0))
    r, p, rz, found = b - applied.T @ (gram @ (known @ b)), 0, 1.0, []
    while r @ r > 1e-12 * (b @ b):
        z, q, before = np.zeros_like(b), np.zeros_like(b), rz
        rz = problem.system.precondition(r, z)
        p = z - (known.T @ (gram @ (applied @ z)) if deflate else 0) + rz / before * p
        problem.system.apply(p, q)
        r = r - rz / (p @ q) * q
        found.append((p / np.sqrt(p @ q), q / np.sqrt(p @ q)))
    return found


def krylov() -> None:
    job, problem = build(FINE | {"scale": 8, "periods": 732}, 64, "0.625 s")
    space = deflated_cg(problem, problem.take_right_hand_side(), [], False)
    problem.read_signal(job, problem.reader.source.with_components(["white.1", "oof.1"]))
    b = problem.take_right_hand_side()
    cold, started, deflated = (
        len(deflated_cg(problem, b, *each)) for each in (([], False), (space, False), (space, True))
    )
    print(
        f"Steps for a second realisation: {cold} afresh, {started} started from the first one's {len(space)} "
        "directions,"
    )
    print(f"and {deflated} deflated by them. Keeping them takes {16 * len(space)} bytes per baseline.")


@kernel
def scatter_two(
    words: np.ndarray, blocks: np.ndarray, count_shift: int, amplitudes: np.ndarray, out: np.ndarray
) -> None:
    """The package's scatter with groups of two, for two realisations interleaved in amplitudes and pixels."""
    mask = (1 << count_shift) - 4
    for block in blocks:
        b = 0
        for at in range(3 * block.start, 3 * block.stop, 6):
            prefetch(words, at + STREAM_AHEAD)
            one, two = load4(amplitudes, 2 * (block.first + b)), load4(amplitudes, 2 * (block.second + b))
            both, apart = one + two, one - two
            weighted = vector(
                (lane(both, 0), lane(apart, 0), lane(apart, 0), 0, lane(both, 1), lane(apart, 1), lane(apart, 1), 0)
            )
            b += words[np.uint64(at + 3)] & 1
            for k in (0, 3):
                prefetch(out, 2 * (words[np.uint64(at + k + 3 * AHEAD)] & mask))
                target, entry = 2 * (words[np.uint64(at + k)] & mask), load_integers4(words, at + k, count_shift)
                n, q, u = lane(entry, 0), lane(entry, 1), lane(entry, 2)
                store(out, target, load8(out, target) + weighted * vector((n, q, u, n, n, q, u, n)))


def several_at_once() -> None:
    _, problem = build(FINE | {"periods": 732, "days": 122}, 256, "0.625 s")
    packed, size = problem.stores[0].finish()[0], problem.normals.size
    amplitudes, sky = np.ones(2 * size + 4), buffers.zeros(8 * 12 * 256**2)
    trials = {
        "one": lambda: packed.scatter(amplitudes, sky),
        "two": lambda: [scatter_two(*part, packed._packing.count_shift, amplitudes, sky) for part in packed._parts()],
    }
    best = dict.fromkeys(trials, np.inf)
    for name in list(trials) * 12:
        start = time.thread_time()
        trials[name]()
        best[name] = min(best[name], time.thread_time() - start)
    print(
        f"Scattering two realisations in one pass takes {best['two'] / best['one'] / 2:.2f} of the time of two passes."
    )


if __name__ == "__main__":
    krylov()
    several_at_once()
