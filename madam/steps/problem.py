"""One data set's destriping equation, built in one pass and reusable for other signals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from madam.destripe import binning, pixel_matrices
from madam.destripe.baseline_terms import BaselineTerms, BlockTerms, DiagonalTerms
from madam.destripe.convergence import Scales
from madam.destripe.prior.terms import PriorTerms
from madam.destripe.samples import Chunk, Samples
from madam.destripe.system import Projection, System
from madam.kernels import buffers
from madam.sources.base import Source
from madam.steps import diagnosis
from madam.steps.binned import Binned, LocalMaps, exchange_for
from madam.steps.job import Job
from madam.steps.plan import share_chunks
from madam.steps.pointing_store import PointingStore, checksum
from madam.steps.reader import Reader
from madam.steps.stretches import find_stretches


class Problem:
    """After construction or `read_signal`, `baseline_sums` holds FᵀC⁻¹y and `binned.sums` PᵀC⁻¹y."""

    def __init__(self, job: Job, reader: Reader, with_prior: bool, reusable: bool = False) -> None:
        """Collective."""
        self.reader, self.layout = reader, reader.plan.layout
        self._breaks = list(reader.source.breaks) if with_prior else None
        self._shift = reader.shift_to(reader.nside_cross)
        self._shape = len(reader.source.detectors), self.layout.count, reader.basis.size
        self._checksums: dict[Chunk, int] | None = {} if reusable else None
        self.normals = buffers.zeros((*self._shape, reader.basis.size))
        self.baseline_sums = buffers.zeros(self._shape)
        self._energies = [0.0] * job.workers.count  # each one's part of yᵀC⁻¹y
        with job.log.phase("reading"):
            self._read(job)
        with job.log.phase("inverting pixel matrices"):
            self._invert(job)
            self._leave_out_rejected(job)
        with job.log.phase("building the prior and preconditioner" if with_prior else "building the preconditioner"):
            self.system = System(self._terms(job, with_prior), self.projection, self.inverses.triangles)

    @property
    def has_usable_pixels(self) -> bool:
        return self.counts["seen_pixels"] > self.counts["masked_pixels"] + self.counts["rejected_pixels"]

    def _add_baseline_sums(self, samples: Samples, excluded: np.ndarray | None, normals: np.ndarray | None) -> None:
        targets = self.baseline_sums, normals, self.layout.first
        binning.add_baseline_sums(samples, self.reader.basis, self._shift, excluded, *targets)

    def _read(self, job: Job) -> None:
        reader, nside, nnz = self.reader, self.reader.nside_cross, self.reader.source.nnz
        matrices, sums = LocalMaps.of_matrices(job, reader, nside, nnz), LocalMaps.of_sums(job, reader, nside, nnz)
        self.stores = [PointingStore(reader, job.pointing_budget / job.workers.count) for _ in range(job.workers.count)]

        def add(worker: int, chunk: Chunk) -> None:
            read = reader.read(chunk)
            for samples in read:
                binning.add_matrices(samples, self._shift, matrices[worker])
                binning.add_signal(samples, samples.signals, self._shift, sums[worker])
                self._add_baseline_sums(samples, reader.masked(), self.normals)
                self._energies[worker] += binning.signal_energy(samples, self._shift, reader.masked())
                self.stores[worker].add(samples)
            if self._checksums is not None:
                self._checksums[chunk] = checksum(read)

        job.walk(share_chunks(reader.chunks, job.workers.count), add)
        parts = [store.finish() for store in self.stores]
        self.exchange = exchange_for(job, reader, nside)
        owned_sums = sums.collect(self.exchange)
        self.binned = Binned(nside, nnz, self.exchange.submaps, matrices.collect(self.exchange), owned_sums, owned_sums)
        self._local_shape = reader.table.count, reader.table.pixels_per_submap(nside)
        self.projection = Projection(parts, self._local_shape, nnz, self.exchange, job.workers)

    def _invert(self, job: Job) -> None:
        rule = diagnosis.pixel_rule(job.settings, "cross")
        self.inverses = pixel_matrices.invert(self.binned.matrices, self.binned.nnz, rule)
        seen, masked = self.binned.hits > 0, np.zeros(self.binned.hits.shape, bool)
        self._excluded = self.reader.masked()
        if self._excluded is not None:
            masked = self._excluded.reshape(self._local_shape)[self.exchange.owned].view(bool)
            self.inverses.triangles[masked] = 0
        self._masked, self._rejected = seen & masked, seen & ~masked & ~self.inverses.solved
        pixels = {"seen": seen, "masked": self._masked, "rejected": self._rejected}
        self.counts = {f"{name}_pixels": job.team.sum(int(each.sum())) for name, each in pixels.items()}
        self.counts |= {
            f"{name}_samples": job.team.sum(int(self.binned.hits.sum(where=each))) for name, each in pixels.items()
        }
        job.log.say(
            "  {seen_pixels} destriping pixels seen, {masked_pixels} masked, {rejected_pixels} rejected".format(
                **self.counts
            )
        )

    def _touching_rejected(self) -> Sequence[Chunk]:
        """Bᵀ of a map of the rejected pixels counts each baseline's samples in them."""
        touched = buffers.zeros(self._shape)
        self.projection.subtract_map(self._rejected[..., None], touched.reshape(-1))
        if any(store.has_general_weights for store in self.stores) or not self.reader.basis.is_constant:
            return self.reader.chunks  # their weights could cancel in that count
        narrowed = []
        for chunk in self.reader.chunks:
            rows = touched[chunk.detectors, chunk.first - self.layout.first : chunk.last - self.layout.first, 0]
            hit = chunk.first + np.flatnonzero(rows.any(axis=0))
            if hit.size:
                first, last = int(hit[0]), int(hit[-1]) + 1
                start, stop = self.layout.grid.start_of(first), self.layout.grid.start_of(last)
                narrowed.append(
                    chunk._replace(first=first, last=last, start=max(start, chunk.start), stop=min(stop, chunk.stop))
                )
        return narrowed

    def _leave_out_rejected(self, job: Job) -> None:
        """Rejected pixels are known only after the pass, so the baselines that touch them are summed again."""
        if not self.counts["rejected_pixels"]:
            return
        rejected = buffers.zeros((*self._local_shape, 1))
        rejected[self.exchange.owned] = self._rejected[..., None]
        self.exchange.share(rejected)
        excluded = (rejected.reshape(-1) > 0).view(np.uint8)
        self._excluded = excluded if self._excluded is None else excluded | self._excluded
        del rejected
        chunks = self._touching_rejected()
        for chunk in chunks:
            own = chunk.detectors, slice(chunk.first - self.layout.first, chunk.last - self.layout.first)
            self.baseline_sums[own] = self.normals[own] = 0

        def add(worker: int, chunk: Chunk) -> None:
            for samples in self.reader.read(chunk):
                self._add_baseline_sums(samples, self._excluded, self.normals)
                self._energies[worker] -= binning.signal_energy(samples, self._shift, self.reader.masked())
                self._energies[worker] += binning.signal_energy(samples, self._shift, self._excluded)

        job.walk(share_chunks(chunks, job.workers.count), add)

    def _terms(self, job: Job, with_prior: bool) -> BaselineTerms:
        if with_prior:
            return PriorTerms(self.normals, find_stretches(job, self.reader.source, self.reader.plan), job.workers)
        damping = 0.0 if job.settings.kfilter else job.settings.diagfilter
        return (
            DiagonalTerms(self.normals, damping, job.workers)
            if self.reader.basis.size == 1
            else BlockTerms(self.normals, damping)
        )

    def read_signal(self, job: Job, source: Source) -> bool:
        """Collective: take another signal. False if pointing or flags changed, which spoils this problem."""
        assert self._checksums is not None
        checksums, changed = self._checksums, list[Chunk]()
        self.reader.source = source
        if job.team.max(int(self._breaks not in (None, list(source.breaks)))):
            return False
        self.baseline_sums, self._energies = buffers.zeros(self._shape), [0.0] * job.workers.count
        sums = LocalMaps.of_sums(job, self.reader, self.binned.nside, self.binned.nnz)

        def add(worker: int, chunk: Chunk) -> None:
            read = [] if changed else self.reader.read(chunk)
            if checksum(read) != checksums[chunk]:
                changed.append(chunk)
                return
            for samples in read:
                binning.add_signal(samples, samples.signals, self._shift, sums[worker])
                self._add_baseline_sums(samples, self._excluded, None)
                self._energies[worker] += binning.signal_energy(samples, self._shift, self._excluded)

        with job.log.phase("reading"):
            job.walk(share_chunks(self.reader.chunks, job.workers.count), add)
            if job.team.max(len(changed)):
                return False
            owned = sums.collect(self.exchange)
            self.binned = replace(self.binned, sums=owned, cleaned=owned)
        return True

    def take_right_hand_side(self, job: Job) -> tuple[np.ndarray, Scales]:
        """Collective: FᵀC⁻¹Zy, made in the place of `baseline_sums`."""
        sums, self.baseline_sums = self.baseline_sums, np.empty(0)
        sky = pixel_matrices.solve(self.inverses, self.binned.sums, self.binned.nnz)
        counts = self.counts
        own = [
            self.normals[..., 0, 0].sum(),
            sums[..., 0].sum(),
            sum(self._energies),
            np.einsum("spk,spk->", sky, self.binned.sums),
        ]
        weight, total, energy, sky_energy = job.team.sum(np.array(own)).tolist()
        samples = counts["seen_samples"] - counts["masked_samples"] - counts["rejected_samples"]
        length = job.team.max(self.layout.grid.length)
        self.projection.subtract_map(sky, sums.reshape(-1))
        scales = Scales(samples, weight, energy, sky_energy, total * (total / weight), length)
        return sums.reshape(-1), scales

    def count_undestriped(self, job: Job) -> int:
        """Collective: the baselines that nothing constrains, but whose masked or rejected samples are mapped."""
        if not self.counts["masked_pixels"] + self.counts["rejected_pixels"]:
            return 0
        constrained = buffers.zeros(self._shape)
        self.system.terms.shift(constrained.reshape(-1), 1.0)
        unconstrained = constrained[..., 0] == 0
        if not job.team.max(int(unconstrained.any())):
            return 0
        mapped = self._masked | self._rejected
        if job.settings.nside_map >= self.binned.nside:  # a coarser map may solve what is rejected here
            rule = diagnosis.pixel_rule(job.settings, "map")
            mapped[mapped] = pixel_matrices.invert(self.binned.matrices[mapped], self.binned.nnz, rule).solved
        touched = constrained
        touched[:] = 0
        self.projection.subtract_map(mapped[..., None], touched.reshape(-1))
        return job.team.sum(int(np.count_nonzero(unconstrained & (touched[..., 0] != 0))))

    def cleaned(self, amplitudes: np.ndarray) -> Binned:
        """The sums at the destriping resolution, with PᵀC⁻¹(y − Fa) from the stored pointing."""
        return replace(self.binned, cleaned=self.binned.sums - self.projection.to_map(amplitudes))
