"""The memory that a run will need, and refusing one that cannot fit."""

from dataclasses import dataclass, replace

import numpy as np

from madam.config.keys import Settings
from madam.destripe.binning import map_columns, matrix_columns, triangle_size
from madam.destripe.prior.lanes import LANES
from madam.destripe.system import FEWEST_IN_LANES
from madam.destripe.tiles import FULL_TILE, TILE_SAMPLES
from madam.errors import InputError
from madam.kernels import buffers
from madam.parallel import resources
from madam.parallel.log import size
from madam.parallel.resources import Share
from madam.parallel.submaps import SPARING_GROWTH, submap_grid
from madam.parallel.team import Team
from madam.pointing.grid import Healpix
from madam.timelines import pairs
from madam.timelines.plan import CHUNK_SAMPLES, LONGEST_CHUNK, Plan, is_accelerated
from madam.timelines.timelines import Timelines

CODE_BYTES = 35e6  # compiled kernels and the FITS library, loaded after the estimate is made
CHUNK_BYTES = 80  # per sample of the chunk being read
MARGIN = 0.95  # of the limit, when choosing how much pointing to store
PROBES = 96
FACTORS = 1.0  # the preconditioner's, in baseline vectors: from 0.1 without flags to 2.1 with flags everywhere
RESERVED_FACTORS = 2.5  # the room that is set aside for them


@dataclass(frozen=True)
class Shape:
    """What the memory depends on, for all ranks together."""

    samples: float
    baselines: float
    longest: int  # baseline, in samples
    nnz: int
    pointing_bytes: float
    sky: float  # the fraction of it seen by all ranks
    own_sky: float  # and by one rank


def _most_pointing_bytes(plan: Plan, timelines: Timelines) -> float:
    """Per entry. Other pointing weights than (1, q, u) show only when read."""
    nnz = timelines.nnz
    packed = plan.basis.is_constant and nnz in (1, 3) and not timelines.pointer.has_general_weights
    return 4 * nnz if packed else 4 + 8 * nnz * plan.basis.size


def _from_headers(timelines: Timelines, plan: Plan, ranks: int) -> Shape:
    """As if nothing merged and every rank saw the whole sky. Ranks' own arrays count as if all were like this one's."""
    grid, copies = plan.layout.grid, len(timelines.detectors) * (1 if timelines.shared else ranks)
    samples, baselines = copies * float(np.ptp(grid.period_edges)), copies * grid.count
    longest = min(grid.length, int(np.diff(grid.period_edges).max(initial=1)))
    return Shape(samples, baselines, longest, timelines.nnz, samples * _most_pointing_bytes(plan, timelines), 1.0, 1.0)


def _coverage(probes: list[np.ndarray], nside: int, finest: int) -> float:
    """The sky fraction at the finest resolution at which the probes keep returning to the same pixels."""
    fraction = 1.0
    for level in range(finest.bit_length()):
        shift = 2 * (nside.bit_length() - 1 - level)
        _, visits = np.unique(np.concatenate([np.unique(each >> shift) for each in probes]), return_counts=True)
        once, twice = np.count_nonzero(visits == 1), np.count_nonzero(visits == 2)
        if once > 0.25 * visits.size and level > 1:
            break
        fraction = min(fraction, (visits.size + min(once**2 / (2 * twice + 2), once)) / (12 << 2 * level))
    return fraction


def _from_probes(timelines: Timelines, plan: Plan, settings: Settings, ranks: int) -> Shape:
    """Reads a little pointing, to see how well samples merge and how much sky they cover."""
    shape, grid = _from_headers(timelines, plan, ranks), plan.layout.grid
    if not shape.samples:
        return replace(shape, sky=0.0, own_sky=0.0)
    low, nside = sorted((settings.nside_map, settings.nside_cross))
    start, stop = (int(each) for each in grid.period_edges[[0, -1]])
    everyone = list(range(len(timelines.detectors)))
    groups = (
        pairs.group_detectors(timelines, everyone, start, stop, Healpix(nside)) if plan.basis.is_constant else everyone
    )
    entries = samples = 0

    def probe(first: float, last: float) -> list[np.ndarray]:
        nonlocal entries, samples
        found, short = [], min(CHUNK_SAMPLES // 8, int(last - first) // PROBES + 1)
        for k in range(PROBES):
            at, detector = int(first + (last - first) * (k + 0.5) / PROBES), everyone[k * 7919 % len(everyone)]
            if k % 16 == 8:  # a few cover whole baselines
                at = grid.start_of(grid.holding(at))
                end = min(at + min(max(short, shape.longest), LONGEST_CHUNK), stop)
                pixels = timelines.pointing(detector, at, end, Healpix(settings.nside_cross)).pixels
                baselines = np.searchsorted(
                    grid.edges(grid.holding(at), grid.holding(end - 1)), np.arange(at, end), "right"
                )
                entries, samples = entries + np.unique((baselines << 32) + pixels).size, samples + pixels.size
            pixels = timelines.pointing(detector, at, min(at + short, stop), Healpix(nside)).pixels
            found.append(np.unique(pixels[pixels >= 0]))
        return found

    finest = submap_grid(Healpix(low), Healpix(nside), ranks).side
    sky = own_sky = _coverage(probe(start, stop), nside, finest)
    parts = ranks if timelines.shared else 1
    if parts > 1:
        own_sky = min(sky, _coverage(probe(start, start + (stop - start) / parts), nside, finest))
    merged = entries / samples * len(groups) / len(everyone)
    return replace(shape, pointing_bytes=shape.pointing_bytes * merged, sky=sky, own_sky=own_sky)


class MemoryModel:
    def __init__(
        self, timelines: Timelines, plan: Plan, need_baselines: bool, threads: int, settings: Settings
    ) -> None:
        self._timelines, self._plan, self._settings = timelines, plan, settings
        self._need_baselines, self._threads = need_baselines, threads
        recomputable = timelines.pointer.recomputable and plan.basis.is_constant
        self._can_recompute = recomputable and settings.recompute_pointing != "never"

    def _bytes_per_rank(self, settings: Settings, shape: Shape, ranks: int, stored: float, batch: int = 1) -> float:
        """The largest of the phases, beyond what the process holds now.

        `stored` is the fraction of pointing kept, and `batch` the realisations that are solved at once.
        """
        nnz, size, threads = shape.nnz, self._plan.basis.size, self._threads
        local_matrix, local_map, triangle = 8 * matrix_columns(nnz), 8 * map_columns(nnz), 8 * triangle_size(nnz)
        owned_sums = triangle + 8 + 8 * nnz
        counts_reserved = not buffers.untouched_is_free()

        def pixels(nside: int) -> tuple[float, float]:
            return 12 * nside**2 * shape.own_sky, 12 * nside**2 * shape.sky / ranks

        def growing(local: float, beside_matrix: float) -> float:
            """The threads' maps in a pass. One that grows in small steps is there twice while it is copied."""
            if not counts_reserved:
                return threads * local * (local_matrix + beside_matrix)
            room = min(SPARING_GROWTH, 1 / max(shape.own_sky, 1e-9))
            return local * (threads * room * (local_matrix + beside_matrix) + local_matrix)

        fixed = CODE_BYTES + threads * CHUNK_BYTES * min(max(shape.longest, CHUNK_SAMPLES), LONGEST_CHUNK)
        local, owned = pixels(settings.nside_map)
        making = owned * (owned_sums + triangle + 16 * nnz + 2)
        solving = self._need_baselines and not settings.file_base_apply
        binning = growing(local, local_map * (1 + self._need_baselines)) + owned * (triangle + 8)
        if not solving:
            return fixed + max(binning, making)
        split = settings.noloops_time
        vector = 8 * size * shape.baselines / ranks / split
        again = split > 1 or settings.ksecond or settings.nside_map > settings.nside_cross or settings.bin_subsets
        phases = [vector + max(making, binning + (making if settings.bin_subsets else 0) if again else 0)]
        local, owned = pixels(settings.nside_cross)
        pointing = stored * shape.pointing_bytes / ranks / split
        normals = vector * size * (1 if size == 1 else 3)
        phases.append(pointing + vector + normals + growing(local, local_map + 8) + owned * 8 * nnz)
        factors = RESERVED_FACTORS if counts_reserved else FACTORS
        of_terms = vector * (0.5 + 0.5 * (settings.prior_ends == "pinned") + factors) * settings.kfilter
        if counts_reserved and not settings.kfilter:
            of_terms = 2 * vector  # the start's work, which the prior's room otherwise covers
        window = 4 * nnz * min(TILE_SAMPLES, FULL_TILE * shape.longest / 2) * (stored < 1)
        kept = pointing + threads * window + normals + of_terms + owned * (2 * triangle + 8)
        lanes = 4 * nnz * LANES * (batch >= FEWEST_IN_LANES)
        vectors = 3.5 if is_accelerated(self._plan, settings) and not counts_reserved else 4
        of_signal = vectors * vector + owned * 8 * nnz * (1 + (batch > 1 or stored < 1))
        phases.append(kept + batch * of_signal + threads * local * (local_map + lanes))
        if settings.mcmode or settings.signal_count > 1:
            phases[0] += kept + (batch - 1) * (vector + owned * 16 * nnz)
            phases.append(kept + batch * (vector + threads * local * local_map))
        return fixed + max(phases)

    @property
    def wanted_batch(self) -> int:
        """The realisations to solve at once, if there is room."""
        batches = self._need_baselines and is_accelerated(self._plan, self._settings)
        return max(min(self._settings.signal_count, LANES), 1) if batches else 1

    def estimate(self, held: int, ranks: int) -> tuple[float, float]:
        """One rank's peak in bytes: with room to spare, and with one realisation at a time and the least pointing.

        `held` is what the process holds now.
        """
        settings, shape = self._settings, _from_probes(self._timelines, self._plan, self._settings, ranks)
        held += self._timelines.description.held_bytes
        stored = not (self._can_recompute and settings.recompute_pointing == "always")
        most = self._bytes_per_rank(settings, shape, ranks, stored, self.wanted_batch)
        return held + most, held + self._bytes_per_rank(settings, shape, ranks, not self._can_recompute)

    def _remedies(self, shape: Shape, ranks: int, room: float) -> list[str]:
        """Single changes that would each make the run fit."""
        settings, found = self._settings, []

        def fits(changed: Settings = settings, data: Shape = shape, ranks: int = ranks, stored: float = 1) -> bool:
            return self._bytes_per_rank(changed, data, ranks, stored) <= room

        doublings = [2**k for k in range(1, 14)]
        if self._timelines.pointer.recomputable and self._plan.basis.is_constant and fits(stored=0):
            found.append("recompute_pointing = auto")
        candidates = {
            "{} ranks with this much memory each": ((ranks * k, fits(ranks=ranks * k)) for k in doublings),
            "noloops_time = {}": (
                (k, self._timelines.shared and fits(replace(settings, noloops_time=k))) for k in doublings
            ),
            "base_first = {} samples": (
                (shape.longest * k, fits(data=replace(shape, baselines=shape.baselines / k))) for k in doublings
            ),
            "nside_map = {0} with nside_cross = {0}": (
                (n, fits(replace(settings, nside_map=n, nside_cross=n)))
                for n in reversed(doublings)
                if n <= settings.nside_map
            ),
        }
        for text, trials in candidates.items():
            found += [text.format(value) for value in [next((value for value, ok in trials if ok), None)] if value]
        return found

    def _by_need(self, share: Share, team: Team) -> Share:
        """Collective. Ranks that bring their own arrays may have any amounts."""
        if self._timelines.shared:
            return share
        shape = _from_headers(self._timelines, self._plan, team.size)
        return resources.by_need(share, self._bytes_per_rank(self._settings, shape, team.size, 1), team)

    def pointing_budget(self, share: Share, team: Team) -> float:
        """Collective: the bytes of pointing that this rank may store. Refuses a run that cannot fit."""
        settings, ranks = self._settings, team.size
        always, recompute = settings.recompute_pointing == "always", self._can_recompute
        share = self._by_need(share, team)
        if always and not recompute:
            raise InputError(
                "recompute_pointing = always needs pointing from quaternions or the simulator, and basis_order = 0. "
                "Remove the key."
            )
        limit, process_limit, spare = share.allowance(settings.memory_limit, self._threads)
        room = limit - share.held - self._timelines.description.held_bytes
        with team.together():
            if (
                self._bytes_per_rank(settings, _from_headers(self._timelines, self._plan, ranks), ranks, not always)
                <= MARGIN * room - spare
            ):
                return 0 if always else np.inf
            shape = _from_probes(self._timelines, self._plan, self._settings, ranks)
            needed = self._bytes_per_rank(settings, shape, ranks, not recompute)
            if needed > room:
                remedies = self._remedies(shape, ranks, room)
                if process_limit:
                    whose = f"{process_limit} leaves it"
                    enough = process_limit.enough_for(needed + limit - room - share.held, self._threads)
                    remedies.insert(0, f"a limit of {size(enough)}")
                elif settings.memory_limit:
                    whose = "memory_limit is"
                else:
                    whose = "its share of the node (which memory_limit overrides) is"
                raise InputError(
                    f"Each of {ranks} ranks would need about {size(needed + limit - room)}, and {whose} "
                    f"{size(max(limit, 0))}. It would fit with "
                    f"{'; or '.join(remedies) or 'more memory per rank, with fewer ranks on each node'}."
                )
            return np.inf if not recompute else 0 if always else max(0.0, room - needed - (1 - MARGIN) * limit - spare)

    def batch_size(self, share: Share, budget: float, team: Team) -> int:
        """Collective: how many realisations fit at once, beside the `budget` for pointing."""
        settings, ranks, wanted = self._settings, team.size, self.wanted_batch
        if wanted == 1:
            return 1
        share = self._by_need(share, team)
        limit, _, spare = share.allowance(settings.memory_limit, self._threads)
        room = MARGIN * limit - spare - share.held - self._timelines.description.held_bytes

        def most_that_fit(shape: Shape) -> int:
            stored = min(1.0, budget * ranks / max(shape.pointing_bytes, 1))
            sizes = range(wanted, 1, -1)
            return next((k for k in sizes if self._bytes_per_rank(settings, shape, ranks, stored, k) <= room), 1)

        with team.together():
            count = most_that_fit(_from_headers(self._timelines, self._plan, ranks))
            if count < wanted:
                count = most_that_fit(_from_probes(self._timelines, self._plan, settings, ranks))
        return -team.max(-count)
