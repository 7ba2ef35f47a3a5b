"""Fitting a run into the memory that it has, and refusing one that cannot fit."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from madam.check.footprint import Footprint, Work
from madam.check.shape import Shape, from_headers, from_probes
from madam.destripe.prior.lanes import LANES
from madam.errors import InputError
from madam.model import Method
from madam.parallel import resources
from madam.parallel.log import size
from madam.parallel.resources import Allowance, Share
from madam.parallel.team import Team
from madam.timelines.plan import Plan, is_accelerated
from madam.timelines.timelines import Timelines

MARGIN = 0.95  # of the limit, when choosing how much pointing to store
DOUBLINGS = [2**k for k in range(1, 14)]


class MemoryModel:
    def __init__(self, timelines: Timelines, plan: Plan, method: Method, work: Work, threads: int) -> None:
        self._timelines = timelines
        self._plan = plan
        self._method = method
        self._work = work
        self._threads = threads
        self._is_recomputable = timelines.pointer.recomputable and plan.basis.is_constant and not plan.model.has_extras
        self._can_recompute = self._is_recomputable and method.recompute_pointing != "never"

    def _footprint(self, shape: Shape, ranks: int, stored: float = 1, batch: int = 1) -> Footprint:
        return Footprint(
            model=self._plan.model,
            work=self._work,
            shape=shape,
            ranks=ranks,
            threads=self._threads,
            is_accelerated=is_accelerated(self._plan, self._method),
            keeps_equation=self._method.keeps_equation,
            stored=stored,
            batch=batch,
        )

    @property
    def wanted_batch(self) -> int:
        """The realisations to solve at once, if there is room."""
        batches = self._work.subtracts and is_accelerated(self._plan, self._method) and not self._plan.model.has_extras
        return max(min(self._method.signals, LANES), 1) if batches else 1

    def estimate(self, held: int, ranks: int) -> tuple[float, float]:
        """One rank's peak in bytes: with room to spare, and with one realisation at a time and the least pointing.

        `held` is what the process holds now.
        """
        shape = from_probes(self._timelines, self._plan, ranks)
        held += self._timelines.description.held_bytes
        stored = not (self._can_recompute and self._method.recompute_pointing == "always")
        most = self._footprint(shape, ranks, stored, self.wanted_batch).peak()
        least = self._footprint(shape, ranks, stored=not self._can_recompute).peak()
        return held + most, held + least

    def _remedies(self, shape: Shape, ranks: int, room: float) -> Iterator[str]:
        """Single changes that would each make the run fit."""
        now = self._footprint(shape, ranks)
        model = now.model

        def first_fitting(text: str, values: Iterable[int], changed: Callable[[int], Footprint]) -> list[str]:
            return [text.format(value) for value in values if changed(value).peak() <= room][:1]

        def with_ranks(count: int) -> Footprint:
            return replace(now, ranks=count)

        def with_time_ranges(count: int) -> Footprint:
            return replace(now, work=now.work._replace(time_ranges=count))

        def with_length(length: int) -> Footprint:
            return replace(now, shape=replace(shape, baselines=shape.baselines * shape.longest / length))

        def with_side(side: int) -> Footprint:
            pixel_grid = model.map_grid.with_side(side)
            return replace(now, model=replace(model, map_grid=pixel_grid, cross_grid=pixel_grid))

        if self._is_recomputable and replace(now, stored=0).peak() <= room:
            yield "recompute_pointing = auto"
        yield from first_fitting("{} ranks with this much memory each", (ranks * k for k in DOUBLINGS), with_ranks)
        if self._timelines.shared and not model.has_extras:
            yield from first_fitting("noloops_time = {}", DOUBLINGS, with_time_ranges)
        yield from first_fitting("base_first = {} samples", (shape.longest * k for k in DOUBLINGS), with_length)
        if model.map_grid.flat:
            return
        sides = (side for side in reversed(DOUBLINGS) if side <= model.map_grid.side)
        yield from first_fitting("nside_map = {0} with nside_cross = {0}", sides, with_side)

    def _by_need(self, share: Share, team: Team) -> Share:
        """Collective. Ranks that bring their own arrays may have any amounts."""
        if self._timelines.shared:
            return share
        shape = from_headers(self._timelines, self._plan, team.size)
        return resources.by_need(share, self._footprint(shape, team.size).peak(), team)

    def _refusal(self, shape: Shape, ranks: int, needed: float, share: Share, allowance: Allowance) -> InputError:
        in_all = needed + self._timelines.description.held_bytes + share.held
        remedies = list(self._remedies(shape, ranks, allowance.memory - in_all + needed))
        if limit := allowance.process_limit:
            whose = f"{limit} leaves it"
            remedies.insert(0, f"a limit of {size(limit.enough_for(in_all - share.held, self._threads))}")
        elif self._method.memory_limit:
            whose = "memory_limit is"
        else:
            whose = "its share of the node (which memory_limit overrides) is"
        return InputError(
            f"Each of {ranks} ranks would need about {size(in_all)}, and {whose} {size(max(allowance.memory, 0))}. "
            f"It would fit with {'; or '.join(remedies) or 'more memory per rank, with fewer ranks on each node'}."
        )

    def pointing_budget(self, share: Share, team: Team) -> float:
        """Collective: the bytes of pointing that this rank may store. Refuses a run that cannot fit."""
        always = self._method.recompute_pointing == "always"
        share = self._by_need(share, team)
        if always and not self._can_recompute:
            raise InputError(
                "recompute_pointing = always needs pointing from quaternions or the simulator, and basis_order = 0. "
                "Remove the key."
            )
        allowance = share.allowance(self._method.memory_limit, self._threads)
        room = allowance.memory - share.held - self._timelines.description.held_bytes

        with team.together():
            at_most = self._footprint(from_headers(self._timelines, self._plan, team.size), team.size, not always)
            if at_most.peak() <= MARGIN * room - allowance.spare:
                return 0 if always else np.inf

            shape = from_probes(self._timelines, self._plan, team.size)
            needed = self._footprint(shape, team.size, stored=not self._can_recompute).peak()
            if needed > room:
                raise self._refusal(shape, team.size, needed, share, allowance)
            if always or not self._can_recompute:
                return 0 if always else np.inf
            return max(0.0, room - needed - (1 - MARGIN) * allowance.memory - allowance.spare)

    def batch_size(self, share: Share, budget: float, team: Team) -> int:
        """Collective: how many realisations fit at once, beside the `budget` for pointing."""
        wanted = self.wanted_batch
        if wanted == 1:
            return 1
        share = self._by_need(share, team)
        allowance = share.allowance(self._method.memory_limit, self._threads)
        room = MARGIN * allowance.memory - allowance.spare - share.held - self._timelines.description.held_bytes

        def most_that_fit(shape: Shape) -> int:
            stored = min(1.0, budget * team.size / max(shape.pointing_bytes, 1))
            fitting = (k for k in range(wanted, 1, -1) if self._footprint(shape, team.size, stored, k).peak() <= room)
            return next(fitting, 1)

        with team.together():
            count = most_that_fit(from_headers(self._timelines, self._plan, team.size))
            if count < wanted:
                count = most_that_fit(from_probes(self._timelines, self._plan, team.size))
        return -team.max(-count)
