"""B, K and A for baselines with extras. One sweep makes XᵀC⁻¹X x and the sky's term together."""

from collections.abc import Sequence

import numpy as np

from madam.destripe.levels import Levels
from madam.destripe.pointing_matrix.batched import Lanes
from madam.destripe.pointing_matrix.packed import Packing
from madam.destripe.preconditioners import Preconditioner
from madam.destripe.projection import Projection, add_up
from madam.destripe.system import System
from madam.destripe.terms import Terms
from madam.destripe.unknowns import Unknowns
from madam.destripe.vectors import Batch, Workspace
from madam.joint.design import Design
from madam.joint.sweep import Given, Sums, Sweep
from madam.joint.windows import Window
from madam.kernels import buffers
from madam.parallel.submaps import Exchange
from madam.parallel.team import Team
from madam.parallel.workers import Workers


def _shares(windows: Sequence[Window], workers: int) -> list[list[Window]]:
    """Equal work. The windows of one baseline stay together, since they add to the same sums."""
    sizes = [(each.stop - each.start) * sum(batch.rows.size for batch in each.batches) for each in windows]
    middles = (np.cumsum(sizes) - np.divide(sizes, 2)) / max(sum(sizes), 1)
    shares: list[list[Window]] = [[] for _ in range(workers)]
    worker = 0
    for k, window in enumerate(windows):
        if k == 0 or window.first != windows[k - 1].first:
            worker = int(middles[k] * workers)
        shares[worker].append(window)
    return shares


class JointProjection(Projection):
    """B = PᵀC⁻¹X."""

    def __init__(
        self,
        design: Design,
        windows: Sequence[Window],
        packing: Packing,
        shape: tuple[int, int],
        nnz: int,
        exchange: Exchange,
        workers: Workers,
    ) -> None:
        super().__init__([[] for _ in range(workers.count)], shape, nnz, exchange, workers)
        self.design = design
        self.windows = windows
        self._sweeps = [Sweep(design, each, packing) for each in _shares(windows, workers.count)]

    def sweep(self, given: Given | None, bins: bool, sky: np.ndarray | None, sums: Sums | None) -> np.ndarray:
        """sums += XᵀC⁻¹(X x − P sky), which completes their vector. If it `bins`, returns this rank's part of B x."""
        maps = self._maps_for(given.vector) if given and bins else [np.zeros(0)] * len(self._sweeps)
        buffers.clear(maps[0])
        own = [sums, *(sums and Sums(sums.vector, self.design.zeros()) for _ in self._sweeps[1:])]
        self._workers.each(lambda k: self._sweeps[k].run(given, maps[k] if bins else None, sky, own[k]))
        if sums:
            for each in filter(None, own[1:]):
                np.add(sums.extras.flat, each.extras.flat, out=sums.extras.flat)
            self.design.add_sums(sums.extras, sums.vector)
        return add_up(maps, self._workers)

    def scatter(self, amplitudes: np.ndarray | Lanes) -> np.ndarray:
        assert isinstance(amplitudes, np.ndarray)
        return self.sweep(Given(amplitudes, self.design.values_in(amplitudes)), True, None, None)

    def _gather(self, sky: np.ndarray, out: np.ndarray | Lanes) -> None:
        assert isinstance(out, np.ndarray)
        self.sweep(None, False, sky, Sums(out, self.design.zeros()))


class JointTerms(Terms):
    """K. The templates' `priors` are by family, and as a rule zero. A stream's is diagonal in its cosine modes."""

    is_stiff = True

    def __init__(self, of_baselines: Terms, projection: JointProjection, priors: Sequence[np.ndarray]) -> None:
        self._of_baselines = of_baselines
        self._of_templates = priors
        self._projection = projection
        self._design = design = projection.design
        self._priors = {k: 1 / each.mode_powers() for k, each in enumerate(design.streams) if each.is_owned}
        self.bytes_sent = of_baselines.bytes_sent
        self.pinning_weight = of_baselines.pinning_weight

    def _without_sweep(self, values: np.ndarray, out: np.ndarray) -> tuple[Given, Sums]:
        """The priors' part of K values."""
        from scipy.fft import dct, idct

        design, unknowns = self._design, self._design.unknowns
        unknowns.extras_of(out)[:] = 0
        self._of_baselines.apply_prior(unknowns.flat_baselines(values), unknowns.flat_baselines(out))

        extras = design.values_in(values)
        sums = design.zeros()
        for k, family in enumerate(design.families):
            sums.templates[k][:] = self._of_templates[k] * extras.templates[k] * family.is_owned[:, None]
        for k, prior in self._priors.items():
            sums.streams[k][:] = idct(prior * dct(extras.streams[k], norm="ortho"), norm="ortho")
        return Given(values, extras), Sums(out, sums)

    def apply_with_sky(self, values: np.ndarray, sky: np.ndarray | None, out: np.ndarray) -> None:
        """out = K values − Bᵀ sky"""
        given, sums = self._without_sweep(values, out)
        self._projection.sweep(given, False, sky, sums)

    def apply_and_bin(self, values: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = K values. Returns B values, on the owned submaps."""
        given, sums = self._without_sweep(values, out)
        return self._projection.on_owned(self._projection.sweep(given, True, None, sums))

    def apply(self, values: np.ndarray, out: np.ndarray, tolerance: float = 0.0) -> None:
        self.apply_with_sky(values, None, out)


class HeldSky:
    """The maps V of free_modes.py, on the owned submaps. The first are `flattened`. Every method is collective."""

    def __init__(self, maps: Sequence[np.ndarray], flattened: int, projection: Projection, team: Team) -> None:
        self.maps = maps
        self._flattened = flattened
        self._on_local_pixels = [projection.on_local_pixels(each) for each in maps]
        self._team = team

    def _amounts(self, sums: np.ndarray) -> np.ndarray:
        return self._team.sum(np.array([np.vdot(each, sums) for each in self.maps]))

    def flatten(self, sums: np.ndarray, sky: np.ndarray) -> None:
        """sky −= V Vᵀ sums, for the flattened ones. Both are on the owned submaps."""
        for amount, each in zip(self._amounts(sums), self.maps[: self._flattened], strict=False):
            sky -= amount * each

    def hold(self, sums: np.ndarray, sky: np.ndarray) -> None:
        """The same for all, with `sky` on this rank's pixels."""
        for amount, each in zip(self._amounts(sums), self._on_local_pixels, strict=True):
            sky.reshape(len(each), -1)[:, : each.shape[1]] -= amount * each


class JointSystem(System):
    trusted_fall = 1e-7  # large extras cancel each other in X x

    def __init__(
        self,
        terms: JointTerms,
        preconditioner: Preconditioner,
        projection: Projection,
        inverses: np.ndarray,
        held: HeldSky | None,
        team: Team,
    ) -> None:
        super().__init__(terms, preconditioner, projection, inverses, False, team)
        self._held = held
        self._joint_terms = terms

    def apply(self, values: np.ndarray, out: np.ndarray, binned: np.ndarray | None = None) -> None:
        if self._held and binned is None:
            binned = np.empty_like(self._held.maps[0])
        sky = self._projection.solved_map(self._inverses, values, binned)
        if self._held and binned is not None:
            self._held.hold(binned, sky)
        self._joint_terms.apply_with_sky(values, sky, out)

    def multiply(self, spaces: Sequence[Workspace], batch: Batch | None) -> list[float]:
        for each in spaces:
            self.apply(each.direction, each.product)
        return [self._vectors.dot(each.direction, each.product) for each in spaces]


class BaselineLevels(Levels):
    """Those of the baselines, in vectors that have extras behind them."""

    def __init__(self, levels: Levels, unknowns: Unknowns, template_count: float) -> None:
        self._levels = levels
        self._own = unknowns.flat_baselines
        self.free_count = levels.free_count + template_count
        self.wholly_own = levels.wholly_own

    def shift(self, values: np.ndarray, constant: float) -> None:
        self._levels.shift(self._own(values), constant)

    def piece_sums(self, values: np.ndarray) -> np.ndarray:
        return self._levels.piece_sums(self._own(values))

    def fit(self, piece_sums: np.ndarray) -> np.ndarray:
        return self._levels.fit(piece_sums)

    def add(self, levels: np.ndarray, values: np.ndarray) -> None:
        self._levels.add(levels, self._own(values))

    def unexplained(self, sums: np.ndarray, levels: np.ndarray, room: np.ndarray) -> None:
        """No guess is made with extras."""
