"""The plain tables as a dataset: the k-th files of all timelines make one observation."""

import collections

import numpy as np

from madam.config.keys import Settings
from madam.formats.fits.tables import TableReader
from madam.formats.tables.catalogue import COMMON, Catalogue
from madam.formats.tables.inventory import Inventory, take_inventory
from madam.parallel.team import Team
from madam.pointing import satellite
from madam.timelines.dataset import Angles, Dataset, Description, Detector, Flags, Observation, Signal
from madam.timelines.selection import first_sum


def _detectors(inventory: Inventory) -> list[Detector]:
    """Two or more with one point_ID are a horn."""
    request, geometry = inventory.request, inventory.request.listing.satellite
    users, detectors = collections.Counter(info.pointing for info in request.infos), []
    for info, noise in zip(request.infos, request.noise, strict=True):
        mount = None
        if geometry:
            phi, theta, psi = geometry.positions[info.pointing]
            mount = satellite.mount(geometry.boresight, phi, theta, psi + info.psi_pol)
        sight = f"point {info.pointing}"
        horn = sight if users[info.pointing] > 1 else ""
        efficiency = info.efficiency * info.polarised
        detectors.append(
            Detector(info.name, (noise,), info.psi_pol, efficiency, mount, sight, horn, properties=info.properties)
        )
    return detectors


class TableDataset(Dataset):
    def __init__(self, inventory: Inventory, paths: frozenset[str], settings: Settings) -> None:
        request, attitude = inventory.request, inventory.request.attitude
        self._table, self._infos, self._reader = Catalogue(inventory.tables).table, request.infos, TableReader()
        self._common = request.listing.common
        self._auxiliary = list(self._common.auxiliary_columns) if self._common else []
        self._units = inventory.units
        self._named_after = first_sum(settings, request.components)[0]
        detectors = _detectors(inventory)
        files = zip(inventory.sizes, inventory.start_times, inventory.names, strict=True)
        observations = [Observation(samples, detectors, start_time, name=name) for samples, start_time, name in files]
        self.description = Description(
            request.listing.fsample,
            observations,
            {name: request.listing.components[name] for name in request.components},
            request.nnz,
            attitude=attitude.opened() if attitude else None,
            frame=inventory.frame,
            iau_angles=request.listing.iau_angles,
            unit=inventory.units.unit,
            auxiliary=dict.fromkeys(self._auxiliary, True),
            files=paths | ({attitude.table.path} if attitude else set()),
            summary=inventory.summary,
            notes=inventory.units.notes,
            warnings=[*inventory.warnings, *inventory.units.warnings],
        )

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        source = self._table((component, self._infos[detector].name), observation)
        (values,), flags = source.read(self._reader, start, stop)
        return Signal(self._units.converted(values, component, source.columns[0].unit), flags)

    def pointing(self, observation: int, detector: int, start: int, stop: int) -> Angles:
        source = self._table((self._infos[detector].pointing,), observation)
        (theta, phi, *psi), flags = source.read(self._reader, start, stop)
        return Angles(theta, phi, psi[0] if psi else None, source.table, flags)

    def common_flags(self, observation: int, start: int, stop: int) -> list[Flags]:
        return self._table(COMMON, observation).read_flags(self._reader, start, stop) if self._common else []

    def _common_column(self, observation: int, place: int, start: int, stop: int) -> np.ndarray:
        source = self._table(COMMON, observation)
        return self._reader.read(source.table, [source.columns[place]], start, stop)[0]

    def time_stamps(self, observation: int, start: int, stop: int) -> np.ndarray | None:
        return self._common_column(observation, 0, start, stop) if self._common and self._common.time_column else None

    def auxiliary(self, observation: int, name: str, detector: int, start: int, stop: int) -> np.ndarray:
        assert self._common
        return self._common_column(
            observation, bool(self._common.time_column) + self._auxiliary.index(name), start, stop
        )

    def plate(self, observation: int, start: int, stop: int) -> np.ndarray | None:
        return self._common_column(observation, -1, start, stop) if self._common and self._common.plate_column else None

    def signal_file(self, observation: int, detector: int) -> str:
        return self._table((self._named_after, self._infos[detector].name), observation).table.path


def open_dataset(team: Team, settings: Settings) -> TableDataset:
    return TableDataset(*take_inventory(team, settings), settings)
