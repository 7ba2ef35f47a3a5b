"""`file_covmat`: each detector's inverse pixel-pixel covariance, their sum, and its inverse."""

from dataclasses import fields

import numpy as np
from mpi4py import MPI

from madam.check.run import CheckedRun
from madam.covariance import inversion
from madam.covariance.probing import DetectorCovariance
from madam.destripe import pixel_matrices
from madam.destripe.pixel_matrices import Criterion
from madam.kernels import buffers
from madam.model import Model
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products import covariance_files
from madam.products.covariance_files import About
from madam.products.provenance import provenance, unit_of
from madam.products.record import Record
from madam.products.run_outputs import RunOutputs
from madam.solve.prior_layout import lay_out_prior
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines

ACCURACY = 0.01  # of a mode
WEAKEST = 1e-3  # of its white weight: a weaker mode's error is measured against this
FREE, FREE_IF_EXACT = 3e-5, 1e-9  # of its white weight

# The parts of the model that the matrix describes or names as left out. So that no new one is missed in silence.
KNOWN_FIELDS = {"map_grid", "cross_grid", "map_rule", "cross_rule", "mask", "weighting"}
KNOWN_FIELDS |= {"has_baselines", "length", "basis", "prior", "damping", "is_sloped"}
KNOWN_FIELDS |= {"templates", "common_modes"}  # with which it is refused


def _smooth_maps(directions: np.ndarray, nnz: int) -> np.ndarray:
    """(columns, maps): each uniform component, and the first one's dipoles. These are the weakest modes, or nearly."""
    maps = np.zeros((directions.shape[1], nnz, nnz + 3))
    maps[:, :, :nnz] = np.eye(nnz)
    maps[:, 0, nnz:] = (directions - directions.mean(axis=1, keepdims=True)).T / directions.std(axis=1).max()
    return maps.reshape(-1, nnz + 3)


def _correct(matrix: np.ndarray, white: np.ndarray, maps: np.ndarray, exact: np.ndarray) -> float:
    """Make matrix · maps = exact by a symmetric change of low rank. Returns the largest error that it had there."""
    weighted = (white @ maps.reshape(*white.shape[:2], -1)).reshape(maps.shape)
    errors = exact - matrix @ maps
    duals = weighted @ np.linalg.pinv(maps.T @ weighted, 1e-8, hermitian=True)
    inversion.add_symmetric(matrix, errors - duals @ (maps.T @ errors) / 2, duals)

    scales = np.sum(maps * (exact + WEAKEST * weighted), axis=0)
    return float(np.max(np.abs(np.sum(maps * errors, axis=0))[scales > 0] / scales[scales > 0], initial=0))


def _fill(matrix: np.ndarray, detector: DetectorCovariance, directions: np.ndarray, team: Team, log: Log) -> float:
    """Collective: its N⁻¹, on rank 0. `directions` is (3, pixels). Returns the error found in smooth maps."""
    buffers.clear(matrix)
    detector.subtract_own_part(matrix, log.progress)
    for rows in inversion.slabs(len(matrix)) if team.size > 1 else ():
        team.comm.Reduce(matrix[rows] if team.rank else MPI.IN_PLACE, None if team.rank else matrix[rows])

    pixels, nnz, _ = detector.white.shape
    maps = None if detector.is_exact else _smooth_maps(directions, nnz)
    exact = None if maps is None else np.transpose([detector.times(each) for each in maps.T])

    def finish() -> float:
        inversion.symmetrise(matrix)
        matrix.reshape(pixels, nnz, pixels, nnz)[np.arange(pixels), :, np.arange(pixels)] += detector.white
        return 0.0 if maps is None or exact is None else _correct(matrix, detector.white, maps, exact)

    return team.on_root(finish)


def _left_out(model: Model, in_stages: bool) -> list[str]:
    """The keys of what the map has, and the matrix does not describe."""
    assert {each.name for each in fields(Model)} == KNOWN_FIELDS, "describe the model's new part, or leave it out here"
    keys = {
        "file_inmask": model.mask,
        "cross_factor" if model.map_grid.flat else "nside_cross": model.cross_grid != model.map_grid,
        "pixel_model": model.is_sloped,
        "pixmode_cross": model.cross_rule.criterion == Criterion.INTENSITY_ALONE,
        "noloops_time and ksecond": in_stages,
    }
    return [key for key, is_set in keys.items() if is_set and model.has_baselines]


def write_covariance(timelines: Timelines, checked: CheckedRun, outputs: RunOutputs, team: Team, log: Log) -> Record:
    """Collective."""
    settings = outputs.settings
    nnz = timelines.nnz
    plan = checked.plan
    map_grid = plan.model.map_grid
    listed = checked.covariance_pixels
    pixels = np.arange(map_grid.pixels) if listed is None else listed
    side = pixels.size * nnz
    record = Record()

    left_out = _left_out(plan.model, settings.in_stages)
    if left_out:
        log.warn(
            f"file_covmat leaves out {', '.join(left_out)}: it holds for a map that is destriped in one go, in all "
            "of its own pixels, with a sky that is constant in each. This run's map has other correlated noise."
        )
    if settings.mode_detweight:
        log.warn("file_covmat takes the weights as 1/σ², which they are only with mode_detweight = 0.")

    with log.phase("making the inverse covariance"):
        reader = Reader(timelines, plan, team)
        prior = lay_out_prior(timelines, plan, team)
        with team.together():
            matrix = buffers.zeros((side, side))
            total = buffers.zeros((side, side) if team.rank == 0 else 0)

        matrices = np.zeros(1)
        error = 0.0
        is_exact = True
        for name in plan.layout.all_names:
            detector = DetectorCovariance(name, timelines, reader, pixels, prior, team, log)
            error = max(error, _fill(matrix, detector, map_grid.centres(pixels), team, log))
            matrices = matrices + detector.matrices
            is_exact = is_exact and detector.is_exact
            white = detector.white
            del detector  # before the next is made

            def write(name: str = name, white: np.ndarray = white) -> Record:
                np.add(total, matrix, out=total)
                path = covariance_files.write_raw(outputs.covariance_target("detector", name), matrix, white)
                return outputs.announce("inverse covariance", name, path)

            record += team.on_root(write)

    if error > ACCURACY:
        log.warn(f"file_covmat is approximate: smooth modes were {error:.1%} off, and others may be. Use fewer pixels.")

    def write_sum_and_inverse() -> Record:
        solved = pixel_matrices.invert(matrices[None], nnz, plan.model.map_rule).solved[0]
        cards = provenance(timelines, [], settings) + outputs.cards()
        about = About(map_grid, listed, nnz, unit_of(timelines, settings), left_out, error, cards)
        of_sum = covariance_files.write_fits(outputs.covariance_target("sum"), total, about)
        written = outputs.announce("inverse covariance", "", of_sum)

        white = pixel_matrices.unpack(matrices, nnz)
        limit = FREE_IF_EXACT if is_exact else FREE
        free = inversion.invert(total, white, solved, limit, room=matrix)
        log.say(f"  Modes that the data leave free: {len(free)}")
        inverse = covariance_files.write_fits(outputs.covariance_target("inverse"), total, about, free)
        return outputs.announce("pixel covariance", "", inverse) + written

    with log.phase("inverting the covariance"):
        return team.on_root(write_sum_and_inverse) + record
