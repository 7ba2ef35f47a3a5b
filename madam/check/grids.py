"""Settling the map's grid against the data, and the room for the maps that a call returns."""

import math
from dataclasses import replace

from madam.config.keys import Settings
from madam.destripe.binning import triangle_size
from madam.errors import InputError
from madam.model import Model, grids_of
from madam.parallel.log import Log, size
from madam.parallel.resources import Allowance
from madam.parallel.team import Team
from madam.pointing.frames import FRAME_NAMES
from madam.pointing.framing import fit_geometry
from madam.pointing.grid import Healpix
from madam.pointing.mask import FINEST
from madam.products.outputs import Outputs
from madam.timelines.coverage import seen_pixels
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines

MOST_OUTLINE = 1 << 19  # HEALPix pixels that stand for the field
PIXEL_RADIUS = 1.05  # the farthest corner of any HEALPix pixel, over the root of its area


def require_directions(model: Model, timelines: Timelines, settings: Settings) -> None:
    """Where the model needs more than the input's pixel numbers."""
    if timelines.description.has_directions:
        return
    if settings.is_flat:
        raise InputError("A flat grid needs each sample's direction, and pixels are HEALPix's. Give theta and phi.")
    if model.is_sloped and model.map_grid.side <= model.cross_grid.side:
        raise InputError(
            "pixel_model = sloped needs each sample's place within a destriping pixel, and this input has pixels "
            "alone. Give them at an nside_map that is finer than nside_cross, best by a factor of 8 or more."
        )


def with_fitted_grid(plan: Plan, timelines: Timelines, settings: Settings, team: Team, log: Log) -> Plan:
    """Collective: on a flat grid that holds all the samples without flags. It takes a pass over the data."""
    assert settings.projection and settings.pixel_size
    degrees = settings.pixel_size.degrees
    side = 2 ** math.ceil(math.log2(math.degrees(Healpix(1).pixel_size) / degrees))
    outline_grid, outline = seen_pixels(timelines, plan, Healpix(min(side, FINEST.side)), team, log, MOST_OUTLINE)
    if not outline.size:
        raise InputError("Every sample is flagged, so there is no field to fit a grid to. Check the flags.")

    frame = timelines.pointer.coordinates
    if not frame:
        log.warn("The pointing does not name its coordinates, and the grid is labelled as equatorial. Give its frame.")
    margin = PIXEL_RADIUS * math.degrees(outline_grid.pixel_size)
    vectors = outline_grid.centres(outline)
    projection = settings.projection
    geometry = team.on_root(lambda: fit_geometry(projection, frame or "C", vectors, margin, degrees))
    log.say(f"  The grid has {geometry.width} × {geometry.height} pixels, in {FRAME_NAMES[geometry.frame]} coordinates")

    map_grid, cross_grid = grids_of(settings, geometry)
    return replace(plan, model=replace(plan.model, map_grid=map_grid, cross_grid=cross_grid))


def require_room_for_whole_maps(model: Model, nnz: int, outputs: Outputs, allowance: Allowance, held: int) -> None:
    """Those that every rank is to return. It has `held` bytes already."""
    settings = outputs.settings
    columns = {
        "destriped": nnz,
        "binned": nnz,
        "hits": 2,
        "covariance": triangle_size(nnz),
        "realisations": nnz * (settings.signal_count - settings.maps_data),
    }
    needed = 8 * math.prod(model.map_grid.shape) * sum(columns.get(kind, 0) for kind in outputs.kept)
    if needed > allowance.memory - held and not outputs.keeps_seen_only and needed:
        raise InputError(
            f"The whole maps that this call returns take {size(needed)} on each rank, which has "
            f"{size(max(allowance.memory - held, 0))}. Pass seen_only=True to get the seen pixels alone."
        )
