"""The errors of the templates' amplitudes: the roots of the diagonal of A⁻¹.

K⁻¹ has each amplitude's own variance, S⁺. The sky adds to that in two ways. A few modes, such as the gains' scale,
are in the coarse level. All the others raise every variance by about the same factor, which one short solve measures.
"""

import zlib

import numpy as np

from madam.destripe.cg.linear import LinearSystem, Operator
from madam.destripe.cg.state import State
from madam.destripe.cg.steps import solve_plainly
from madam.destripe.vectors import Vectors, Workspace
from madam.joint.coarse import CoarseLevel
from madam.joint.design import Design, Extras
from madam.joint.preconditioner import JointPreconditioner
from madam.parallel.team import Team

ACCURACY, MOST_STEPS = 0.1, 30  # of that solve; its result converges as the square
FEWEST_PROBED = 16  # amplitudes; with fewer, the coarse level has most of what matters


def _own_variances(design: Design, inner: JointPreconditioner) -> Extras:
    variances = design.zeros()
    for own, schur in zip(variances.templates, inner.families, strict=True):
        own[:] = schur.variances()
    return variances


def _probe(design: Design, variances: Extras, dtype: type, team: Team) -> tuple[np.ndarray, int]:
    """A residual with ±1/σ for each amplitude that has a segment among others, and their number.

    The signs do not depend on the ranks.
    """
    layout = design.plan.layout
    sums = design.zeros()
    for family, own, variance in zip(design.families, sums.templates, variances.templates, strict=True):
        columns = [family.places()[each.name] for each in family.templates if each.is_calibration and each.periods]
        for part in layout.parts:
            segments = np.flatnonzero((family.segments.groups == part.group) & family.is_owned)
            numbers = family.segments.numbers[segments]
            for row, name in part.names.items():
                random = np.random.default_rng(zlib.crc32(name.encode(errors="surrogatepass")))
                signs = np.sign(random.random(numbers.max(initial=0) + 1) - 0.5)[numbers, None]
                for column in columns:
                    sigmas = np.sqrt(variance[row, segments, column])
                    own[row, segments, column] = signs / np.where(sigmas > 0, sigmas, np.inf)

    count = team.sum(np.count_nonzero(sums.flat))
    probe = design.unknowns.zeros(dtype)
    design.add_sums(sums, probe)
    return probe, count


def _inflation(probe: np.ndarray, count: int, system: Operator, coarse: CoarseLevel, team: Team) -> float:
    vectors = Vectors(team)
    residual, product = probe.copy(), np.zeros_like(probe)
    state = State(np.zeros(probe.size))
    space = Workspace(residual, np.zeros_like(probe), product, product)
    solve_plainly(LinearSystem(system, probe, vectors), state, space, ACCURACY, MOST_STEPS)

    of_coarse = sum(vectors.dot(each, probe.astype(float)) ** 2 for each in coarse.added_modes())
    return max((-state.chi2 - of_coarse) / count, 1.0)  # χ² has fallen by rᵀA⁻¹r


def amplitude_errors(
    design: Design, system: Operator, coarse: CoarseLevel, dtype: type, team: Team
) -> tuple[Extras, dict[str, float]]:
    """Collective: of the calibration's amplitudes, and by a template's name, of the mean of all of its own."""
    assert isinstance(coarse.inner, JointPreconditioner)
    variances = _own_variances(design, coarse.inner)
    probe, count = _probe(design, variances, dtype, team)
    factor = _inflation(probe, count, system, coarse, team) if count >= FEWEST_PROBED else 1.0
    for family, own in zip(design.families, variances.templates, strict=True):
        own *= factor if family.templates[0].periods else 1

    of_means = {name: (mean / max(count, 1)) for name, (mean, count) in design.means(variances).items()}
    for mode in coarse.added_modes():
        values = design.values_in(mode)
        variances.flat[:] += values.flat**2
        for name, (mean, _) in design.means(values).items():
            of_means[name] += mean**2
    return design.views(np.sqrt(variances.flat)), {name: each**0.5 for name, each in of_means.items()}
