"""What the scan, the pixels and the prior foretell of the map, and the warnings that follow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from madam.destripe.cg.stopping import WEAK
from madam.diagnosis.fast_noise import FastNoise, judge_fast_noise
from madam.diagnosis.smooth_sky import SmoothSky, judge_smooth_sky, sawtooth_left
from madam.diagnosis.tracks import Track, sample_tracks
from madam.model import Model
from madam.parallel.team import Team
from madam.products.goodness import Misfit
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines

NOTICEABLE_LOSS = 0.01
COARSE, COARSE_LOSS = 0.1, 0.2  # across more radians no sky but the dipole is smooth, so only a large loss is news
NOTICEABLY_NOISIER = 1.4


@dataclass(frozen=True)
class Outlook:
    tracks: Sequence[Track]  # this rank's
    smooth_sky: SmoothSky
    fast_noise: FastNoise
    model: Model
    fsample: float
    has_directions: bool

    @property
    def is_cross_linked(self) -> bool:
        """Well enough that no smooth sky is a weak mode."""
        return self.smooth_sky.weakest > WEAK

    def shorter_baselines(self) -> str:
        """The remedy for noise that is faster than a baseline."""
        prior = "" if self.model.prior else ", with kfilter = T"
        samples = self.fast_noise.advised
        if not samples or self.fast_noise.noisier < NOTICEABLY_NOISIER:
            return f"Shorten base_first{prior}."
        return f"Set base_first = {samples} samples ({samples / self.fsample:.2g} s){prior}."

    @property
    def is_coarse(self) -> bool:
        return self.model.cross_grid.pixel_size > COARSE

    def finer_sky(self) -> str:
        """The remedies for a sky that varies within pixels."""
        model = self.model
        if model.is_sloped:
            return (
                model.cross_grid.refining().capitalize() if self.has_directions else "Give pixels at a higher nside_map"
            )
        if not self.has_directions and model.map_grid == model.cross_grid:
            return "Give pixels at a higher nside_map, keep this nside_cross, and set pixel_model = sloped"
        return f"Set pixel_model = sloped, or {model.cross_grid.refining()}"

    def lost_sky(self) -> Misfit | None:
        sky = self.smooth_sky
        if sky.lost <= (COARSE_LOSS if self.is_coarse else NOTICEABLE_LOSS):
            return None
        longer = "" if self.long_baselines() else ", or lengthen base_first"
        return self.loss_warning(sky.lost, math.degrees(sky.wavelength), "the baselines take", longer)

    def lost_of_polynomials(self, degree: int, size: float, excess: float) -> float:
        """The share, if the solve multiplies their variance by 1 + `excess`. `size` is the field's over the degree."""
        radius = math.radians(size) * degree / 2 / self.model.cross_grid.pixel_size
        squared_wavenumber = 2 * degree * (degree + 1) / max(radius, 1) ** 2
        left = sawtooth_left(self.model, self.has_directions, 2 * math.pi / squared_wavenumber**0.5)
        return min(left * squared_wavenumber / 12 * excess, 1.0)

    def loss_warning(self, lost: float, degrees: float, taking: str, remedies: str = "") -> Misfit:
        unmodelled = "what the slopes leave of it" if self.model.is_sloped else "its slope"
        return Misfit(
            "lost sky",
            f"These settings lose about {lost:.0%} of a smooth sky, on scales of {degrees:.3g} degrees: {taking} "
            f"{unmodelled} within a pixel for drifting noise. {self.finer_sky()}{remedies}.",
        )

    def long_baselines(self) -> Misfit | None:
        if self.fast_noise.noisier <= NOTICEABLY_NOISIER:
            return None
        return Misfit(
            "long baselines",
            "The baselines are too long for the knee: noise that is faster than they are makes the map about "
            f"{self.fast_noise.noisier:.2g} times as noisy as it need be. {self.shorter_baselines()}",
        )


def foresee(timelines: Timelines, reader: Reader, pixels: int, team: Team) -> Outlook:
    """Collective. `pixels` counts those that take part in the solve."""
    with_prior = reader.model.prior is not None
    with team.together():
        tracks = list(sample_tracks(timelines, reader))
    smooth_sky = judge_smooth_sky(tracks, reader.model, timelines.description, pixels, team)

    fast_noise = FastNoise()
    if not timelines.subtracted:  # a second destriping meets only what the first has left
        length = team.max(reader.plan.layout.grid.length) // reader.basis.size
        fast_noise = judge_fast_noise(tracks, max(length, 1), with_prior, team)
    return Outlook(
        tracks, smooth_sky, fast_noise, reader.model, timelines.fsample, timelines.description.has_directions
    )
