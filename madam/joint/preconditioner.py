"""M ≈ K⁻¹ for baselines with extras: the baselines' own, plus a part for each family and for each period's streams."""

import bisect
import operator

import numpy as np

from madam.destripe.preconditioners import Preconditioner
from madam.destripe.terms import Terms
from madam.joint.columns import products
from madam.joint.schur import Schur
from madam.joint.stream_inverse import StreamInverse
from madam.joint.system import JointProjection
from madam.parallel.team import Team
from madam.timelines.timelines import Timelines


class JointPreconditioner(Preconditioner):
    def __init__(
        self,
        terms: Terms,
        inverse: Preconditioner,
        normals: np.ndarray,
        projection: JointProjection,
        timelines: Timelines,
        is_linked: bool,
        team: Team,
    ) -> None:
        """Collective. The first three are the baselines' K, M and D. `is_linked` is as in `Schur`."""
        self._design = design = projection.design
        self._inverse = inverse
        self._normals = normals.reshape(normals.shape[:2])
        windows = projection.windows
        self.families = [
            Schur(design, k, windows, terms, inverse, self._normals, is_linked, team)
            for k in range(len(design.families))
        ]

        has_periodic = (
            design.families and design.families[0].templates[0].periods == 1 and design.families[0].shared_size
        )
        periodic = self.families[0] if has_periodic else None
        self._streams = []
        for number, streams in enumerate(design.streams):
            first, last = (
                bisect.bisect_left(windows, each, key=operator.attrgetter("start"))
                for each in (streams.start, streams.stop)
            )
            self._streams.append(StreamInverse(design, number, windows[first:last], periodic, timelines))

    def apply(self, values: np.ndarray, out: np.ndarray) -> float:
        design, unknowns = self._design, self._design.unknowns
        sums = design.complete(design.views(design.unscaled(unknowns.extras_of(values))))
        found = design.zeros()
        given, baselines = (unknowns.baselines(each)[..., 0] for each in (values, out))
        self._inverse.apply(given.reshape(-1), baselines.reshape(-1))

        if design.plan.model.common_modes:
            of_baselines = self._normals * baselines
            means, cancelling = np.zeros((2, *baselines.shape), baselines.dtype)
            for each in self._streams:
                each.apply(sums, of_baselines, means, found)
            means *= self._normals
            self._inverse.apply(means.reshape(-1), cancelling.reshape(-1))
            baselines -= cancelling

        for family, own_sums, own_found in zip(self.families, sums.templates, found.templates, strict=True):
            family.apply(given, own_sums, baselines, own_found)
        unknowns.extras_of(out)[:] = design.unscaled(found.flat)
        return float(products(out[None], values)[0])
