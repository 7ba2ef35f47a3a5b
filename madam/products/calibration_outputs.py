"""The calibration that a fit ends with: for `file_gains`, the summary and the Python interface."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from madam.joint.design import FittedExtras
from madam.parallel.team import Team
from madam.products.extra_records import by_detector
from madam.products.record import Record
from madam.templates import gain, sky
from madam.timelines.calibration import ByDetector, Calibration, Steps

SHOWN_DETECTORS, SHOWN_POINTS = 12, 400  # in the summary, for the report
UNSETTLED = 5e-3  # the rms of the last change
FAR_FROM_ONE = 0.1
LOOSE_SCALE = 0.01


def _mean(steps: Steps) -> tuple[float, float]:
    """Weighted, and with its error."""
    weights = np.divide(1, steps.errors**2, out=np.zeros(steps.errors.size), where=steps.errors > 0)
    total = weights.sum()
    return (float(weights @ steps.values / total), float(total**-0.5)) if total else (0.0, np.inf)


def _rounded(values: np.ndarray, digits: int) -> list[float]:
    return [float(f"{each:.{digits}g}") for each in values]


@dataclass(frozen=True)
class FittedCalibration:
    gains: ByDetector  # empty if none were fitted
    amplitudes: Sequence[ByDetector]  # of each sky template
    scale_error: float | None  # None if the mean gain is held
    last_change: float  # of the gains, rms

    @classmethod
    def of(cls, extras: FittedExtras, before: Calibration, team: Team) -> "FittedCalibration":
        """Collective. The `extras` have errors, and were fitted to timelines that had the gains `before`."""
        assert extras.errors
        plan = extras.design.plan
        of_errors = FittedExtras(extras.design, extras.errors)
        gains: dict[str, Steps] = {}
        amplitudes, scale_error, change = [], None, 0.0
        for template in (each for each in plan.model.templates if each.is_calibration):
            values, errors = (by_detector(each, template.name, team) for each in (extras, of_errors))
            segments = plan.layout.segments_of_detectors(template.periods)
            found = {name: Steps(*own, values[name], errors[name]) for name, own in segments.items()}
            if isinstance(template, sky.SkyTemplate):
                amplitudes.append(found)
                continue

            squares = np.concatenate([each.values[each.errors > 0] ** 2 for each in found.values()])
            change = float(np.sqrt(np.median(squares))) if squares.size else 0.0
            of_velocity = 0.0
            if before.dipole and not template.sums_to_zero:
                of_velocity = before.dipole.velocity.scale_error
                scale_error = float(np.hypot(extras.errors_of_means[gain.NAME], of_velocity))
            for name, own in found.items():
                earlier = before.gains[name].values
                known = np.where(own.errors > 0, own.errors, gain.LARGEST_ERROR)
                gains[name] = own._replace(
                    values=earlier * (1 + own.values), errors=earlier * np.hypot(known, of_velocity)
                )
        return cls(gains, amplitudes, scale_error, change)

    def _of_templates(self) -> dict[str, np.ndarray]:
        """By detector, (templates, 2): the amplitude and its error."""
        names = self.amplitudes[0] if self.amplitudes else ()
        return {name: np.array([_mean(each[name]) for each in self.amplitudes]) for name in names}

    def record(self) -> Record:
        of_templates = self._of_templates()
        return Record(
            gains={name: each.values for name, each in self.gains.items()},
            gain_errors={name: each.errors for name, each in self.gains.items()},
            sky_amplitudes={name: each[:, 0] for name, each in of_templates.items()},
            sky_amplitude_errors={name: each[:, 1] for name, each in of_templates.items()},
        )

    def entry(self) -> dict[str, Any]:
        """For the summary. It has only some of many gains."""
        shown = {}
        for name in list(self.gains)[:: -(-len(self.gains) // SHOWN_DETECTORS) or 1]:
            _, _, values, errors = self.gains[name]
            step = -(-values.size // SHOWN_POINTS) or 1
            shown[name] = {"every": step, "values": _rounded(values[::step], 6), "errors": _rounded(errors[::step], 2)}
        amplitudes = {
            name: {"values": _rounded(each[:, 0], 5), "errors": _rounded(each[:, 1], 2)}
            for name, each in self._of_templates().items()
        }
        return {"scale_error": self.scale_error, "gains": shown, "sky_amplitudes": amplitudes}

    def warnings(self) -> Iterator[str]:
        if self.last_change > UNSETTLED and self.last_change > 3 * self._usual_error():
            yield (
                f"The gains have not settled: the last round changed them by {self.last_change:.1e}. "
                "Raise gain_periods, mask the brightest sky, or bring the timelines closer to their true scale first."
            )
        if far := [name for name, each in self.gains.items() if abs(np.median(each.values) - 1) > FAR_FROM_ONE]:
            yield (
                f"The gains of {len(far)} detectors, such as {far[0]!r}, are over {FAR_FROM_ONE:.0%} from 1. "
                "Weights and errors take sigma for the noise of the calibrated signal, so scale both first."
            )
        if (self.scale_error or 0) > LOOSE_SCALE:
            yield (
                f"The orbital dipole sets the gains' scale only to {self.scale_error:.1%}. "
                "Set hold_mean_gain = T, if the timelines' own scale is better."
            )

    def _usual_error(self) -> float:
        return float(np.median(np.concatenate([each.errors for each in self.gains.values()])))
