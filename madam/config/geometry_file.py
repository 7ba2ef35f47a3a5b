"""`file_geometry` and image masks: the grid of a FITS image, as astropy understands its header."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from madam.errors import InputError
from madam.pointing.geometry import AXIS_NAMES, PROJECTIONS, Geometry, as_matrix, unit_vectors

AGREEMENT = 1e-6  # of a pixel, between our projection and astropy's


@contextlib.contextmanager
def first_image(path: Path, key: str) -> Iterator[Any]:
    """The first HDU that is an image, or only an image's header. `key` names the file in a message."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
            images = [each for each in file if each.is_image and each.header.get("NAXIS", 0) >= 2]
            if not images:
                raise InputError(f"{key}: {path} holds no image. Give a FITS image with a celestial WCS.")
            yield next((each for each in images if "CTYPE1" in each.header), images[0])
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        TypeError,
        KeyError,
        IndexError,
        AttributeError,
        MemoryError,
        fits.VerifyError,
    ) as error:
        reason = str(error).strip().splitlines()[-1:] or [type(error).__name__]
        raise InputError(f"{key}: {path} cannot be read as a FITS image ({reason[0]}). Write it again.") from None


def _frame(wcs: Any, where: str) -> str:
    longitude = wcs.wcs.ctype[wcs.wcs.lng]
    frame = next((frame for frame, names in AXIS_NAMES.items() if longitude.startswith(names[0])), None)
    if frame is None:
        raise InputError(f"{where} has the axis {longitude}. Give a grid in RA and Dec, Galactic or ecliptic.")
    is_other_epoch = np.isfinite(wcs.wcs.equinox) and wcs.wcs.equinox != 2000
    if frame != "G" and (is_other_epoch or wcs.wcs.radesys not in ("", "ICRS", "FK5")):
        raise InputError(f"{where} is in {wcs.wcs.radesys} of {wcs.wcs.equinox:g}. Give a grid in ICRS or J2000.")
    return frame


def _directions(wcs: Any, places: np.ndarray) -> np.ndarray:
    """(3, n), of columns and rows (n, 2)."""
    world = wcs.all_pix2world(places, 0)
    return unit_vectors(world[:, wcs.wcs.lng], world[:, wcs.wcs.lat])


def _axes(wcs: Any, projection: str, scales: np.ndarray) -> np.ndarray:
    """From where astropy puts three points of the plane, which spares us the standard's rules for the poles."""
    plane = [[0, 0], [45, 0], [0, 45]]
    origin, along_x, along_y = _directions(wcs, np.linalg.solve(scales, np.transpose(plane)).T + wcs.wcs.crpix - 1).T
    x_axis, y_axis = (each - (each @ origin) * origin for each in (along_x, along_y))
    x_axis, y_axis = (each / np.linalg.norm(each) for each in (x_axis, y_axis))
    return np.array([origin, x_axis, y_axis] if projection == "CAR" else [x_axis, y_axis, origin])


def _cards(wcs: Any) -> Iterator[tuple[str, Any]]:
    """In CDELT and PC, whichever form the header had. pixell reads only those."""
    matrix = wcs.pixel_scale_matrix
    is_diagonal = not matrix[0, 1] and not matrix[1, 0]
    steps = np.diag(matrix) if is_diagonal else np.linalg.norm(matrix, axis=1)
    for axis in (0, 1):
        yield f"CTYPE{axis + 1}", wcs.wcs.ctype[axis]
        yield f"CUNIT{axis + 1}", "deg"
        yield f"CRVAL{axis + 1}", float(wcs.wcs.crval[axis])
        yield f"CDELT{axis + 1}", float(steps[axis])
        yield f"CRPIX{axis + 1}", float(wcs.wcs.crpix[axis])
    for (i, j), value in () if is_diagonal else np.ndenumerate(matrix / steps[:, None]):
        yield f"PC{i + 1}_{j + 1}", float(value)
    yield "LONPOLE", float(wcs.wcs.lonpole)
    yield "LATPOLE", float(wcs.wcs.latpole)
    if wcs.wcs.radesys:
        yield "RADESYS", wcs.wcs.radesys
    if np.isfinite(wcs.wcs.equinox):
        yield "EQUINOX", float(wcs.wcs.equinox)


def _require_agreement(geometry: Geometry, wcs: Any, where: str) -> None:
    columns, rows = np.meshgrid(np.linspace(0, geometry.width - 1, 9), np.linspace(0, geometry.height - 1, 9))
    theirs = _directions(wcs, np.stack([columns.ravel(), rows.ravel()], axis=1))
    errors = np.linalg.norm(geometry.directions(columns.ravel(), rows.ravel()) - theirs, axis=0)
    errors = errors[np.isfinite(errors)]  # astropy has no direction for CAR's pixels past 180° from CRVAL
    if not np.isfinite(geometry.axes).all() or np.any(np.degrees(errors) > AGREEMENT * geometry.pixel_degrees + 1e-12):
        raise InputError(f"{where} has distortions or PV terms. Give a plain {geometry.projection} grid.")


def geometry_of(header: Any, where: str) -> Geometry:
    """Within `first_image`."""
    from astropy.wcs import WCS

    whole = WCS(header)
    if {whole.wcs.lng, whole.wcs.lat} != {0, 1}:
        raise InputError(f"{where} has no celestial WCS on its first two axes. Give an image with CTYPE1 and CTYPE2.")
    wcs = whole.celestial
    wcs.wcs.set()
    projection = wcs.wcs.ctype[0][5:]
    if projection not in PROJECTIONS:
        raise InputError(f"{where} has the projection {projection or 'none'}. Give a grid in CAR or TAN.")

    scales = wcs.pixel_scale_matrix[[wcs.wcs.lng, wcs.wcs.lat]]
    geometry = Geometry(
        projection=projection,
        frame=_frame(wcs, where),
        width=int(header["NAXIS1"]),
        height=int(header["NAXIS2"]),
        axes=as_matrix(_axes(wcs, projection, scales)),
        scales=as_matrix(scales),
        reference=tuple((wcs.wcs.crpix - 1).tolist()),
        cards=tuple(_cards(wcs)),
    )
    if not (geometry.width > 0 and geometry.height > 0 and geometry.is_addressable):
        raise InputError(f"{where} has {geometry.width} × {geometry.height} pixels. Give from 1 to 2³¹.")
    _require_agreement(geometry, wcs, where)
    return geometry


def read_geometry(path: Path) -> Geometry:
    with first_image(path, "file_geometry") as image:
        return geometry_of(image.header, f"file_geometry: {path}")
