"""The one way through: check, read once, solve for the baselines, bin, write."""

from dataclasses import replace

import numpy as np

from madam.products.names import Variant
from madam.sources.base import Source
from madam.steps import checkpoint, preflight, stored, summary, timeline_outputs
from madam.steps.binned import Amplitudes, Binned
from madam.steps.job import Job
from madam.steps.mapping import Mapper
from madam.steps.preflight import Prepared
from madam.steps.problem import Problem
from madam.steps.reader import Reader
from madam.steps.solving import solve


class Pipeline:
    """Every method is collective. In Monte Carlo mode it keeps its problem for the next signal."""

    def __init__(self, prepared: Prepared) -> None:
        self._prepared = prepared
        self._problem: Problem | None = None

    def run(self, job: Job, source: Source) -> None:
        """Every part and realisation that the settings ask for, and then the summary."""
        settings = job.settings
        tags = [Variant(part=part) for part in range(settings.isubchunk + 1, settings.nsubchunk + 1)]
        tags += [Variant(realisation=number) for number, _ in settings.realisation] or [Variant()]
        job.pointing_budget, mapped = self._prepared.pointing_budget, False
        for variant in tags:
            milestone = checkpoint.Milestone(job, source, variant.label, wrote_maps=True)
            if preflight.already_made(job, variant) or (len(tags) > 1 and milestone.reached()):
                mapped = True
                continue
            if variant.label:
                job.log.say(variant.label.capitalize())
            components = dict(settings.realisation).get(variant.realisation)  # type: ignore[arg-type]
            own = source.with_components(settings.tod + components) if components else source
            self._make(job, own, variant, signal_only=mapped and variant.realisation is not None)
            mapped = True
            if len(tags) > 1:
                milestone.mark()
        summary.finish(job, source, self._prepared)
        if settings.checkpoint or self._prepared.in_stages:
            job.team.on_root(lambda: checkpoint.clear_work_folder(job))

    def _make(self, job: Job, source: Source, variant: Variant, signal_only: bool) -> None:
        settings, plan, mask = job.settings, self._prepared.plan, self._prepared.mask
        earlier = len(job.record.solves)
        amplitudes: Amplitudes | None = None
        binned: Binned | None = None
        if job.needs_baselines and not settings.file_base_apply and not self._prepared.in_stages:
            reused = self._problem is not None and self._problem.read_signal(job, source)
            signal_only |= reused
            reader, amplitudes, binned = self._destripe(job, source, variant, reused)
        else:
            reader = Reader(job, source, plan, mask, job.basis, variant.part)
            if job.needs_baselines and settings.file_base_apply:
                amplitudes = stored.amplitudes_in(stored.open_stored(job, settings.file_base_apply, plan), plan)
            elif job.needs_baselines:
                amplitudes = stored.amplitudes_in(stored.destripe_in_stages(job, source, plan, mask), plan)
        solves = job.record.solves[earlier:]
        Mapper(job, reader, amplitudes, solves, signal_only).make_all(variant, binned)
        if amplitudes:
            timeline_outputs.deliver_baselines(job, reader, amplitudes, variant, solves)
        if settings.write_tod and not variant.part:
            timeline_outputs.deliver_tod(job, reader, amplitudes, solves)

    def _destripe(
        self, job: Job, source: Source, variant: Variant, reused: bool
    ) -> tuple[Reader, Amplitudes, Binned | None]:
        settings, plan = job.settings, self._prepared.plan
        keep = settings.mcmode or len(settings.realisation) > 1
        if not reused:
            if self._problem is not None:
                job.log.warn("The pointing or the flags differ from the last signal's, so nothing could be reused.")
            self._problem = None  # its memory is needed
            reader = Reader(job, source, plan, self._prepared.mask, job.basis, variant.part)
            self._problem = Problem(job, reader, settings.kfilter, reusable=keep)
        problem, self._problem = self._problem, self._problem if keep else None
        assert problem is not None
        values = solve(job, problem, variant.label)
        rows, origin = values.reshape(len(source.detectors), plan.layout.count, job.basis.size), plan.layout.first

        def amplitudes(detector: int, first: int, last: int) -> np.ndarray:
            return rows[detector, first - origin : last - origin]

        follows = settings.nside_map <= settings.nside_cross  # a finer map takes another pass
        return problem.reader, amplitudes, problem.cleaned(values).degraded(settings.nside_map) if follows else None

    def forget_source(self) -> None:
        """Let go of the caller's arrays between Monte Carlo calls."""
        if self._problem is not None:
            vars(self._problem.reader).pop("source", None)


def run(job: Job, source: Source) -> Pipeline:
    settings = job.settings
    free_by_default = settings.kfilter and settings.prior_ends == "free" and "prior_ends" in settings.derived
    if settings.checkpoint and free_by_default and job.team.on_root(lambda: checkpoint.has_pinned_ends(job)):
        derived = tuple(key for key in settings.derived if key != "prior_ends")
        notes = (*settings.notes, "The checkpoint has prior_ends = pinned, so this run goes on with that.")
        job.settings = replace(settings, prior_ends="pinned", derived=derived, notes=notes)
    pipeline = Pipeline(preflight.prepare(job, source))
    pipeline.run(job, source)
    return pipeline
