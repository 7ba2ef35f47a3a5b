"""What is said of a solve: its entry in the summary, and warnings of what it leaves in doubt."""

import functools
from typing import Any

import numpy as np

from madam.destripe.binning import map_columns
from madam.destripe.cg.state import State
from madam.joint.coarse import CoarseLevel, Errors
from madam.model import Method
from madam.parallel.log import Log
from madam.products.record import Record
from madam.solve import advice
from madam.solve.equation import Equation, Problem
from madam.solve.goodness import Judge
from madam.solve.weak_modes import count_undestriped, uniform_polarisation, weakest_mode


def _traffic(equation: Equation) -> dict[str, int]:
    """Collective: the most that any rank holds, and sends in one step."""
    reader, scan = equation.reader, equation.scan
    column = 8 * reader.table.pixels_per_submap(reader.cross_grid)  # bytes of a submap's column
    own = {
        "pointing_bytes": scan.pointing_bytes,
        "recomputed_samples": sum(store.recomputed_samples for store in scan.stores),
        "baselines": equation.unknowns.rows * equation.unknowns.count,
        "local_map_bytes": column * map_columns(reader.components) * reader.table.count,
        "map_bytes_sent_per_step": column * reader.components * scan.exchange.travelling,
        "prior_bytes_sent_per_step": equation.terms.bytes_sent,
    }
    most = equation.team.max(np.array(list(own.values()), np.int64))
    return dict(zip(own, most.tolist(), strict=True))


def _scale_entry(errors: Errors, nnz: int) -> dict[str, Any]:
    names = {1: "I", 2: "QU", 3: "IQU"}.get(nnz, [str(k + 1) for k in range(nnz)])
    sizes = {"size": errors.size, "error": errors.rms, "white_error": errors.white_rms}
    entry = {"component": names[errors.component], "degree": errors.degree} | {k: float(v) for k, v in sizes.items()}
    if errors.is_pinned or errors.is_flattened:
        entry["held"] = "pinned" if errors.is_pinned else "flattened"
    return entry


def _scale_name(entry: dict[str, Any]) -> str:
    return f"{['the mean', 'a gradient', 'the curvature'][min(entry['degree'], 2)]} of {entry['component']}"


class Assessor:
    """Of one equation's solves. Every method is collective."""

    def __init__(self, equation: Equation, method: Method) -> None:
        self._equation = equation
        self._method = method
        self._judge = Judge(equation)

    @functools.cached_property
    def _uniform(self) -> np.ndarray:
        return uniform_polarisation(self._equation)

    @functools.cached_property
    def _undestriped(self) -> int:
        return count_undestriped(self._equation)

    def assess(self, problem: Problem, state: State, log: Log) -> Record:
        equation = self._equation
        pixels = equation.scan.pixels
        weakest = weakest_mode(state, self._uniform, pixels.usable("pixels"))
        pinning = equation.team.sum(equation.terms.pinning_weight) / equation.scan.weight

        if state.converged:
            log.say(f"  Converged in {len(state.history)} steps")
        for warning in advice.after_solving(equation.model, self._method, state, weakest, self._undestriped, pinning):
            log.warn(f"{problem.label.capitalize()}: {warning}" if problem.label else warning)

        entry: dict[str, Any] = {
            "of": problem.label,
            "converged": bool(state.converged),
            "steps": len(state.history),
            **({} if self._method.is_rough else {"fit": self._judge.fit(problem, state, log)}),
            "limit": state.limit,
            "smallest_eigenvalue": weakest and weakest.eigenvalue,
            "undestriped_baselines": self._undestriped,
            "lost_sky": equation.outlook.smooth_sky.lost,
            "fast_paths": sorted(state.fast_paths | ({"first guess"} if state.guessed else set())),
            "residuals": state.history,
        }
        if isinstance(coarse := equation.preconditioner, CoarseLevel):
            entry["largest_scales"] = scales = [_scale_entry(each, equation.reader.nnz) for each in coarse.errors]
            for held, message in (("pinned", advice.pinned_scales), ("flattened", advice.flattened_scales)):
                names = [_scale_name(each) for each in scales if each.get("held") == held]
                if names and not problem.label:
                    log.warn(message(list(dict.fromkeys(names))))
        return Record(solves=[entry | pixels.counts], traffic=[_traffic(equation)])
