"""Warnings after a solve, each with the remedy that fits its cause."""

import math
from collections.abc import Iterator, Sequence

from madam.destripe.cg.state import State
from madam.destripe.cg.stopping import WEAK
from madam.model import Method, Model
from madam.solve.weak_modes import WeakMode

NOTICEABLE_ERROR = 0.5  # of the white noise in a destriping pixel
NOTICEABLE_PINNING = 0.03  # of a baseline's white-noise variance


def _stronger_modes(model: Model) -> str:
    prior = "" if model.prior else "kfilter = T, "
    return f"The scan is poorly cross-linked: {prior}longer baselines or larger destriping pixels constrain it better."


def _not_converged(model: Model, method: Method, state: State, weak: bool) -> str:
    history = state.history or [1.0]
    limit = f"cglimit = {method.cglimit:g}"
    if state.limit < 0.5 * method.cglimit:
        limit = f"{state.limit:.1e}, which is cglimit without the data's large offsets"
    start = f"CG DID NOT CONVERGE: after {len(state.history)} steps the residual is {history[-1]:.2e}, above {limit}."
    if state.broke_down or history[-1] > 1e4 * min(history):
        return (
            f"{start} It got to {min(history):.1e}, where rounding error took over, so more steps will not help. "
            "Raise cglimit above that, or pixlim_cross if it is below 1e-3."
        )
    half = len(history) // 2
    if half < 3 or min(history[half:]) >= min(history[:half]):
        advice = "Raise iter_max." if len(history) < 50 else "It has stalled, so more steps may not help."
    else:
        needed = len(history) * math.log(state.limit / history[0]) / math.log(min(history) / history[0])
        advice = f"At this rate it needs about {math.ceil(needed)} steps: raise iter_max."
    return f"{start} {advice} {_stronger_modes(model) if weak else ''}".strip()


def pinned_scales(names: Sequence[str]) -> str:
    return (
        f"The data cannot tell {' or '.join(names)} from the templates or the common modes, so that part of the map is "
        "as in the binned map, with any signal that they should have taken. Leave it out of the analysis."
    )


def flattened_scales(names: Sequence[str]) -> str:
    return (
        f"The data cannot tell {' or '.join(names)}, in some direction, from the templates or the common modes, so the "
        "map lacks that part of a smooth sky. Leave it out of the analysis, or measure the loss on a simulated sky."
    )


def after_solving(
    model: Model, method: Method, state: State, weakest: WeakMode | None, undestriped: int, pinning: float
) -> Iterator[str]:
    """`pinning` is the variance that pinned ends add to the baselines, over their white-noise variance."""
    weak = weakest is not None and weakest.eigenvalue < WEAK
    if not state.converged:
        yield _not_converged(model, method, state, weak)
    elif weakest and weak and weakest.error > NOTICEABLE_ERROR:
        yield (
            f"CG reached cglimit with weak modes unsettled: the smallest eigenvalue is {weakest.eigenvalue:.1e}, so "
            f"the map's largest scales, or the means of Q and U, may still move by {weakest.error:.2g} times a pixel's "
            f"white noise. Lower cglimit to settle them. {_stronger_modes(model)}"
        )
    if undestriped:
        remedy = "longer periods" if model.has_extras else "prior_span = stream"
        remedy = remedy if model.prior else "kfilter = T, good_baseline_fraction or longer baselines"
        yield (
            f"{undestriped} baselines lie wholly in masked or rejected destriping pixels, so their samples are mapped "
            f"without destriping. Use {remedy}, or a smaller file_inmask."
        )
    if pinning > NOTICEABLE_PINNING:
        yield (
            "prior_ends = pinned pulls the ends of each piece of the prior to its mean, as libmadam does. With noise "
            "this steep, that adds noticeable noise to the map. Set prior_ends = free."
        )
