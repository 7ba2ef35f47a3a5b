"""The one place where K is chosen, with its preconditioner and its free levels."""

from typing import NamedTuple

import numpy as np

from madam.destripe.levels import AmplitudeLevels, Levels
from madam.destripe.preconditioners import BlockPreconditioner, DiagonalPreconditioner, Preconditioner
from madam.destripe.prior.layout import PriorLayout
from madam.destripe.prior.levels import PieceLevels
from madam.destripe.prior.preconditioner import PriorPreconditioner
from madam.destripe.prior.terms import PriorTerms
from madam.destripe.terms import BlockTerms, DiagonalTerms, Terms
from madam.destripe.tiles import Tiles
from madam.joint.system import BaselineLevels, JointProjection, JointTerms
from madam.model import Model
from madam.parallel.team import Team
from madam.timelines.timelines import Timelines


class ChosenTerms(NamedTuple):
    terms: Terms
    preconditioner: Preconditioner
    levels: Levels


def _with_prior(normals: np.ndarray, prior: PriorLayout, team: Team, tiles: Tiles | None) -> ChosenTerms:
    by_row = normals.reshape(normals.shape[:2])
    prior = prior.cut_at_gaps(by_row)
    totals = prior.totals(len(by_row))
    return ChosenTerms(
        PriorTerms(by_row, prior, totals, team.workers),
        PriorPreconditioner(by_row, prior, totals, team, tiles),
        PieceLevels(by_row, prior.pieces, totals),
    )


def _of_functions(normals: np.ndarray, damping: float) -> ChosenTerms:
    terms = BlockTerms(normals, damping)
    preconditioner = BlockPreconditioner(terms.blocks)
    rank = float(np.einsum("bij,bji->", preconditioner.inverses, terms.blocks))
    return ChosenTerms(terms, preconditioner, AmplitudeLevels(normals, preconditioner, rank / (1 + damping)))


def _of_constants(normals: np.ndarray, damping: float, team: Team, tiles: Tiles | None) -> ChosenTerms:
    terms = DiagonalTerms(normals, damping, team.workers)
    preconditioner = DiagonalPreconditioner(normals, team.workers, tiles)
    rank = np.count_nonzero(normals)
    return ChosenTerms(terms, preconditioner, AmplitudeLevels(normals, preconditioner, rank / (1 + damping)))


def choose_terms(
    model: Model, normals: np.ndarray, prior: PriorLayout | None, team: Team, tiles: Tiles | None = None
) -> ChosenTerms:
    """Collective. `normals` is (rows, baselines, functions, functions), and `prior` is the model's on those rows."""
    if prior:
        return _with_prior(normals, prior, team, tiles)
    if model.basis.size > 1:
        return _of_functions(normals, model.damping)
    return _of_constants(normals, model.damping, team, tiles)


def with_extras(
    chosen: ChosenTerms,
    normals: np.ndarray,
    projection: JointProjection,
    timelines: Timelines,
    prior: PriorLayout | None,
    team: Team,
) -> ChosenTerms:
    """Collective: from those of the baselines alone."""
    from madam.joint.preconditioner import JointPreconditioner  # scipy's linear algebra is slow to import

    plan = projection.design.plan
    is_linked = False
    if prior:
        restarts = plan.layout.grid.period_firsts - plan.layout.first
        inside = restarts.searchsorted(prior.pieces["stop"]) - restarts.searchsorted(prior.pieces["start"], "right")
        is_linked = bool(team.max(int(inside.any())))
    preconditioner = JointPreconditioner(
        chosen.terms, chosen.preconditioner, normals, projection, timelines, is_linked, team
    )
    fitted = sum(each.rank for each in preconditioner.families)
    levels = BaselineLevels(chosen.levels, projection.design.unknowns, fitted)
    return ChosenTerms(
        JointTerms(chosen.terms, projection, [each.priors for each in preconditioner.families]), preconditioner, levels
    )
