"""What is said of an estimate: of how it was made, and of what it holds."""

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence

from madam.config.keys import Settings
from madam.estimate.fits import Fitted
from madam.noise.fitting import NoiseEstimate
from madam.noise.lines import Line
from madam.products.goodness import Misfit
from madam.products.noise_file import KnownNoise

MOST_NAMED = 6  # detectors in a warning
MOST_ABSORBED = 0.4  # of the white noise; beyond this, the map's other errors show in the estimate
QUIET = 1 / 3  # of the median sigma of a detector's groups of periods


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more


def of_lines(lines: Mapping[str, Sequence[Line]], fsample: float) -> Misfit:
    strongest = sorted({float(f"{each[0].frequency * fsample:.3g}") for each in lines.values()})
    return Misfit(
        "lines",
        f"The noise of {listed(sorted(lines))} has lines, the strongest at {listed([f'{f:g}' for f in strongest])} Hz. "
        "The estimate is of the continuum beneath them, and the map keeps them. Filter them out of the timelines, "
        "or give file_spectrum and baselines shorter than their cycle.",
    )


def of_fitting(fitted: Fitted, converged: bool, settings: Settings) -> Iterator[str]:
    if not converged and not all(each.good_fit for each in fitted.estimates.values()):
        yield "The first map did not converge, so its stripes may be in the noise estimate. Try file_inmask."
    if fitted.absorbed > MOST_ABSORBED:
        yield (
            f"The map takes up to {fitted.absorbed:.0%} of the white noise, which makes its estimate rough. "
            "Run `madam noise` with larger pixels, and give its file as file_noise_apply."
        )
    if fitted.bad_periods and not settings.noise_periods:
        yield (
            f"The noise is far above the detector's usual level for {listed(fitted.bad_periods)}. "
            "Flag these, or set noise_periods."
        )
    if fitted.unmeasured:
        yield (
            f"Flags or the mask leave the slow noise of {listed(fitted.unmeasured)} unmeasured, and it is taken as "
            "white, so a prior will hardly destripe. Use a smaller file_inmask, or state fknee and slope."
        )


def _quiet_groups(name: str, estimate: NoiseEstimate) -> list[str]:
    sigmas = [each.sigma for each in estimate.by_periods if each.sigma < math.inf]
    least = QUIET * statistics.median_high(sigmas or [0.0])
    return [f"{name} from sample {each.start}" for each in estimate.by_periods if each.sigma < least]


def of_contents(noise: KnownNoise, fsample: float) -> Iterator[str]:
    """These hold for a noise file too, which the user may have edited."""
    estimates = noise.estimates
    left_out = [name for name, each in estimates.items() if each.sigma == math.inf]
    if blind := [name for name in left_out if name in noise.blind]:
        yield (
            f"These detectors do not see the sky that the others see, and are left out: {listed(blind)}. "
            "Check their signal, calibration and pointing."
        )
    if unused := [name for name in left_out if name not in noise.blind]:
        yield f"These detectors have no unflagged samples that vary, and are left out: {listed(unused)}."
    if stuck := [f"{name} from sample {each[0, 0]}" for name, each in noise.stuck.items() if name not in left_out]:
        samples = sum(int((each[:, 1] - each[:, 0]).sum()) for each in noise.stuck.values())
        yield f"The signal has constant stretches, and their {samples:,} samples are now flagged: {listed(stuck)}."

    parts = {name: each.by_periods or [each] for name, each in estimates.items()}
    if unknown := [name for name, own in parts.items() if any(each.lacks_white_level(fsample) for each in own)]:
        yield (
            f"The noise of {listed(unknown)} does not level off below the Nyquist frequency, so sigma and fknee are "
            "only bounds, and the weights may be wrong. See the report, and give sigma, fknee and slope if you can."
        )
    poor = [name for name, own in parts.items() if not all(each.good_fit for each in own) and name not in unknown]
    if poor and not any(each.kind in ("plate", "azimuth") for each in noise.findings):
        yield (
            f"A knee and a slope are a poor fit to the noise of {listed(poor)}. See the report. If the sky is the "
            "cause, set file_inmask or pixel_model = sloped; otherwise give file_spectrum."
        )
    if quiet := [each for name, estimate in estimates.items() for each in _quiet_groups(name, estimate)]:
        yield (
            f"The noise is far below the detector's usual level for {listed(quiet)}, which gives these periods great "
            "weight. If the detector saw no sky then, or the samples were filled in, flag them."
        )
