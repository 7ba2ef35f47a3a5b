"""What every step of one run shares."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from madam.config.keys import Settings
from madam.config.load import as_plain
from madam.destripe.baselines import Basis
from madam.parallel import resources
from madam.parallel.team import Team
from madam.parallel.workers import Workers
from madam.products.headers import Card
from madam.products.log import Log
from madam.products.names import Names
from madam.sources.base import Source
from madam.version import VERSION

Item = TypeVar("Item")


@dataclass
class Record:
    """What happened, for the summary and for the Python interface."""

    solves: list[dict[str, Any]] = field(default_factory=list)
    maps: list[dict[str, Any]] = field(default_factory=list)
    files: list[dict[str, str]] = field(default_factory=list)
    traffic: dict[str, int] = field(default_factory=dict)
    resources: dict[str, Any] = field(default_factory=dict)
    summary: Path | None = None
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # whole maps, if kept
    baselines: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return all(each["converged"] for each in self.solves)


class Job:
    def __init__(self, settings: Settings, team: Team, keep: Sequence[str] = (), lenient: bool = False) -> None:
        """`keep` names the kinds of output to hold in memory, whether or not they are written."""
        self.settings, self.team, self.keep = settings, team, frozenset(keep)
        self.lenient = lenient  # as libmadam is, about detector sets
        self.log = Log(settings.info, team.rank == 0)
        self.record = Record()
        self.names = Names(settings)
        self.kinds = self.keep | set(self.names.kinds)
        self.basis = Basis(settings.basis_func, settings.basis_order)
        self.share = resources.share_of_node(team)
        self.workers = Workers(resources.thread_count(settings.nthreads, self.share))
        self.pointing_budget = float("inf")  # bytes of stored pointing on this rank
        self.starting_memory, self.starting_cpu = resources.resident_memory(), time.process_time()

    @property
    def needs_baselines(self) -> bool:
        return self.settings.kfirst and (
            self.settings.write_tod or bool(self.kinds & {"destriped", "sum", "baselines"})
        )

    def walk(self, shares: Sequence[Sequence[Item]], task: Callable[[int, Item], None]) -> None:
        """Collective: a pass over the data that shows its progress, and ends soon after a failure or a signal."""

        def tick(done: float) -> None:
            self.team.poll()
            self.log.progress(done)

        with self.team.together():
            self.workers.walk(shares, task, tick)

    def wrote(self, kind: str, label: str, path: Path) -> None:
        self.record.files.append({"kind": kind, "of": label, "path": str(path.absolute())})
        self.log.say(f"  Wrote {path}")

    def cards(self, source: Source, solves: Sequence[dict[str, Any]] = ()) -> list[Card]:
        """The provenance that every FITS output carries."""
        cards: list[Card] = [
            ("CREATOR", "madam-mapmaker", ""),
            ("VERSION", VERSION, ""),
            ("FSAMPLE", source.fsample, "Hz"),
        ]
        if source.coordinates:
            cards.append(("COORDSYS", source.coordinates, "E ecliptic, G Galactic, C equatorial"))
        if solves:
            converged = all(each["converged"] for each in solves)
            cards += [
                ("CONVERGD", converged, "CG reached cglimit" if converged else "CG DID NOT CONVERGE"),
                ("CGSTEPS", max(len(each["residuals"]) for each in solves), "CG steps taken"),
                ("CGRESID", max((each["residuals"] or [0.0])[-1] for each in solves), "Final r.r / r0.r0"),
            ]
        settings = as_plain(self.settings)
        settings["dataset"] = settings["dataset"] and "(see the summary)"
        shown = {
            key: value
            for key, value in settings.items()
            if value not in (None, "", []) and not key.startswith("realisation")
        }
        return cards + [("HISTORY", f"{key} = {value}", "") for key, value in shown.items()]
