"""The simulator as a dataset: one observation, with nothing on disk."""

import math
from collections.abc import Sequence

import numpy as np

from madam.config.keys import Settings
from madam.config.text import nearest
from madam.errors import InputError, Problems
from madam.formats.spectrum_file import read_spectra
from madam.parallel.team import Team
from madam.simulate import instrument
from madam.simulate.signal import NOISES, SKIES, Simulator
from madam.simulate.survey import COMPONENTS, DETECTORS, Survey, read_survey
from madam.timelines.dataset import Dataset, Description, Detector, Noise, Observation, Signal, UniformPlate
from madam.timelines.selection import chosen_detectors, first_sum, named_components
from madam.timelines.timelines import Timelines, assemble

HEALPY_BYTES = 60 << 20


class SimulatedDataset(Dataset):
    def __init__(self, simulator: Simulator, noise: dict[str, Noise], settings: Settings) -> None:
        """`noise` names the detectors in use."""
        self._simulator, self._names, survey = simulator, list(noise), simulator.survey
        detectors = []
        for name, model in noise.items():
            leader = simulator.leader(name)
            efficiency = 1.0 if name == leader else -1.0
            detectors.append(
                Detector(name, (model,), DETECTORS[leader], efficiency, simulator.mounts[leader], leader, name[:-1])
            )
        starts = survey.period_samples * np.arange(survey.periods)
        summed = first_sum(settings, survey.components)
        sky_values = sum(SKIES.get(name, 0) for name in summed)
        self.description = Description(
            survey.fsample,
            [Observation(survey.period_samples * survey.periods, detectors, period_starts=starts)],
            dict.fromkeys(named_components(settings) or survey.components, 1.0),
            1 if settings.temperature_only else 3,
            attitude=simulator.attitude,
            frame="E",
            unit="K",
            velocity_frame="E",
            held_bytes=48 * survey.sky_nside**2 * sky_values + HEALPY_BYTES * bool(sky_values),
            summary={"source": "simulator", "components": summed, "survey": survey.as_plain()},
        )

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        return Signal(self._simulator.component(self._names[detector], component, start, stop))

    def velocity(self, observation: int, samples: np.ndarray) -> np.ndarray:
        return instrument.velocity(self._simulator.survey, samples)

    def plate(self, observation: int, start: int, stop: int) -> UniformPlate | None:
        survey = self._simulator.survey
        return UniformPlate(survey.hwp_hz / survey.fsample) if survey.hwp_hz else None


def open_dataset(team: Team, settings: Settings) -> SimulatedDataset:
    survey, problems = read_survey(settings.simulator), Problems()
    names = chosen_detectors(settings, list(DETECTORS), "the simulator", problems)
    for name in named_components(settings):
        if name not in SKIES and not NOISES.fullmatch(name):
            problems.add(f"The simulator has no component {name!r}. {nearest(name, survey.components)}")
    if settings.write_tod:
        problems.add("write_tod needs input files, and the simulator has none. Write some with `madam simulate`.")
    problems.raise_any()
    if settings.fsample and not math.isclose(settings.fsample, survey.fsample):
        raise InputError(f"fsample = {settings.fsample:g} differs from the simulator's {survey.fsample:g}. Remove it.")
    simulator = Simulator(survey)
    noise = dict.fromkeys(names, Noise(survey.sigma, simulator.spectrum))
    if settings.uses_stated_spectra and (path := settings.file_spectrum):
        noise = team.on_root(lambda: read_spectra(path, names, survey.fsample, settings.spectrum_ends))
    return SimulatedDataset(simulator, noise, settings)


def simulated_timelines(survey: Survey, components: Sequence[str] = COMPONENTS) -> Timelines:
    """All detectors, for scripts that want the samples themselves."""
    settings, simulator = Settings(tod=tuple(components)), Simulator(survey)
    noise = dict.fromkeys(DETECTORS, Noise(survey.sigma, simulator.spectrum))
    return assemble(SimulatedDataset(simulator, noise, settings), settings)
