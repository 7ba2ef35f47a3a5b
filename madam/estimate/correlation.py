"""Noise that detectors share, from the correlation of their residuals in each octave.

The squared correlation is the product of those in even and in odd excerpts, so chance gives it no bias. It must show
before the map is taken off as well as after, since the sky is common to the first and the map's errors to the second.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from madam.estimate.excerpts import LINE_SAMPLES, places, read_excerpts
from madam.estimate.first_map import FirstMap
from madam.noise.lines import Line, Stretch, taper, without_lines
from madam.parallel.team import Team
from madam.products.goodness import Misfit

OCTAVES = 10  # from the Nyquist frequency down
TOTAL = 1 << 17  # samples of each detector
LEAST_MODES = 100  # of an octave, in each half, times the root of the number of pairs
NOTICEABLE = 0.3  # the rms correlation of two detectors


def _covariances(stretches: Sequence[Stretch]) -> tuple[np.ndarray, np.ndarray]:
    """(OCTAVES, n, n), and each octave's number of modes."""
    size = stretches[0].values.size
    modes = np.fft.rfft(np.array([each.bridged() for each in stretches]) * taper(size))
    edges = np.maximum(modes.shape[1] >> np.arange(OCTAVES + 1), 3)
    bands = [modes[:, low:high] for high, low in zip(edges, edges[1:], strict=False)]
    filled = np.mean([each.good.mean() for each in stretches])
    return np.array([(each @ each.conj().T).real for each in bands]), -np.diff(edges) * filled


def _squared_correlations(covariances: np.ndarray) -> np.ndarray:
    """(OCTAVES,), from (2 halves, OCTAVES, n, n): the mean over the pairs that were seen together."""
    deviations = np.sqrt(np.einsum("hoii->hoi", covariances))
    scales = deviations[..., None] * deviations[..., None, :]
    even, odd = np.divide(covariances, scales, out=np.zeros_like(scales), where=scales > 0)
    products = np.triu(even * odd, 1)
    return products.sum(axis=(1, 2)) / np.maximum(np.count_nonzero(products, axis=(1, 2)), 1)


def shared_noise(
    first: FirstMap, names: Sequence[str], lines: Mapping[str, Sequence[Line]], team: Team
) -> Iterator[Misfit]:
    """Collective, from the detectors with these `names`."""
    if len(names) < 2:
        return
    covariances = np.zeros((2, 2, OCTAVES, len(names), len(names)))  # residual and raw; even and odd
    modes = np.zeros((2, OCTAVES))
    with team.together():
        for place in places(first.reader.plan.layout, LINE_SAMPLES, TOTAL):
            excerpts = list(read_excerpts(first, place, names))
            if len(excerpts) < 2:
                continue
            excerpts = [
                each._replace(residual=without_lines(each.residual, lines.get(each.name, ()))) for each in excerpts
            ]
            numbers = np.array([names.index(each.name) for each in excerpts])
            half = place.number % 2
            for kind, stretches in enumerate(([each.residual for each in excerpts], [each.raw for each in excerpts])):
                own, counts = _covariances(stretches)
                covariances[kind, half][:, numbers[:, None], numbers] += own
            modes[half] += counts
    covariances, modes = team.sum(covariances), team.sum(modes)

    pairs = len(names) * (len(names) - 1) / 2
    measured = modes.min(axis=0) > max(LEAST_MODES / pairs**0.5, LEAST_MODES / 4)
    squares = np.minimum(*map(_squared_correlations, covariances)) * measured
    if squares.max() > NOTICEABLE**2:
        highest = first.timelines.fsample / 2 ** (1 + int(np.argmax(squares > NOTICEABLE**2)))
        yield Misfit(
            "common mode",
            f"The detectors' noise is correlated, by up to {squares.max() ** 0.5:.0%}, below {highest:.2g} Hz. It is "
            "taken as independent, so the map keeps much of it, and noise draws and the covariance lack it. Set "
            "common_modes = 1, or higher if it is set. A bright sky that varies within pixels can do this too: mask "
            "it, or set pixel_model = sloped.",
        )
