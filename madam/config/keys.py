"""The one table of keys. docs/parameters.md is generated from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from madam.config import values
from madam.config.values import (
    Angle,
    DetectorSet,
    Length,
    SolarVelocity,
    TimeSpans,
    choice,
    integer,
    logical,
    real,
    within,
)
from madam.pointing.doppler import SUN
from madam.pointing.geometry import Geometry


@dataclass(frozen=True)
class Key:
    group: str
    kind: str  # as the manual names it
    parse: Callable[[str], Any]
    help: str
    shape: str  # "one", "numbered" (tod_1, tod_2), "repeated" (the same key again) or "section"
    changes_baselines: bool  # a checkpoint is tied to these
    default_text: str | None


def _group(title: str, changes_baselines: bool) -> Callable[..., Any]:
    def key(default: Any, kind: tuple[str, Any], help: str, shape: str = "one", default_text: str | None = None) -> Any:
        return field(default=default, metadata={"key": Key(title, *kind, help, shape, changes_baselines, default_text)})

    return key


def _whole(low: int, high: float = float("inf")) -> tuple[str, Any]:
    return f"{low} to {high}" if high < float("inf") else f"integer ≥ {low}", within(integer, low, high)


def _one_of(*names: str) -> tuple[str, Any]:
    return " / ".join(names), choice(*names)


FLAG, TEXT, NAME = ("T / F", logical), ("text", str), ("name", values.normal)
FILE, OUTPUT, SECTION = ("file", Path), ("file name", str), ("YAML mapping or file", Path)
AMOUNT, FRACTION = ("number ≥ 0", within(real, 0)), ("0 to 1", within(real, 0, 1))
AZIMUTH = "azimuth"  # the name of that auxiliary timeline
LENGTH, DETECTOR_SET = ("length", values.length), ("name: detectors", values.detector_set)

data = _group("Input", False)  # the data are compared by their own checksums
selecting = _group("Selecting and weighting", True)
noise = _group("Estimating the noise", False)  # the noise itself is compared
destriping = _group("Destriping", True)
modelling = _group("Templates and common modes", True)
calibrating = _group("Calibration", True)
stopping = _group("Convergence", False)
mapping = _group("The map", False)
subsets = _group("Subsets and Monte Carlo", False)
output = _group("Outputs by name", False)
rooted = _group("Outputs in libmadam's style", False)
running = _group("Running", False)


@dataclass(frozen=True)
class Settings:
    """One field per key. `config.load` fills it, and settles the defaults that depend on other keys."""

    simulation: Path | None = data(None, FILE, "The simulation file, which lists detectors and FITS files.")
    dataset: dict | None = data(None, SECTION, "The data set described in YAML, instead of `simulation`.", "section")
    simulator: dict | None = data(None, SECTION, "A survey simulated on the fly, instead of `simulation`.", "section")
    tod: tuple[str, ...] = data((), NAME, "Components to sum.", "numbered", "all")
    detector: tuple[str, ...] = data((), NAME, "Detectors to use.", "numbered", "all")
    file_pntperiod: Path | None = data(
        None, FILE, "The table of pointing periods.", default_text="each file is a period"
    )
    fsample: float | None = data(
        None,
        ("Hz", values.frequency),
        "The sampling rate of arrays. With files it must match theirs.",
        default_text="1 in a libmadam call",
    )
    unit_tod: str = data("", TEXT, "The signal's unit, for the headers.", default_text="the files' `TUNIT`")
    verify_checksums: bool = data(True, FLAG, "Verify FITS tables that carry `CHECKSUM` or `DATASUM`, by reading them.")

    to_galactic: bool = selecting(False, FLAG, "Rotate the pointing, position and angle, to Galactic coordinates.")
    temperature_only: bool = selecting(False, FLAG, "Map I alone.")
    start_time: float = selecting(0.0, AMOUNT, "Where to start, in `time_unit`.")
    mission_time: float = selecting(0.0, AMOUNT, "How much to use, in `time_unit`; 0 is all.")
    time_unit: float | None = selecting(
        None, ("samples, or period", values.time_unit), "The unit of those two.", default_text="period"
    )
    mode_detweight: int = selecting(
        0, _whole(0, 2), "Detector weights. 0: 1/σ²; 1: all ones; 2: 2/(σ₁² + σ₂²) for the two of a horn."
    )
    flag_by_horn: bool = selecting(False, FLAG, "A sample flagged in one detector of a horn is flagged in both.")
    good_baseline_fraction: float = selecting(
        0.0,
        FRACTION,
        "Without a prior, drop baselines that have a smaller fraction of unflagged, unmasked samples, "
        "also from the map.",
    )
    noise_weights_from_psd: bool = selecting(
        False, FLAG, "In a libmadam call, take σ from each PSD's white level instead of `weights`."
    )
    radiometers: bool = selecting(
        True,
        FLAG,
        "In a libmadam call, the white level is the PSD at fsample/2; with F, its least value from 1 to 10 Hz.",
    )

    estimate_noise: bool = noise(
        False, FLAG, "Find each detector's sigma, fknee and slope from the data, and use them instead of those stated."
    )
    noise_periods: int = noise(0, _whole(0), "Estimate for each group of this many periods; 0 is once for all.")
    file_noise_apply: Path | None = noise(None, FILE, "Take the detectors' noise from this `file_noise`.")

    kfirst: bool = destriping(True, FLAG, "Destripe. With F the TOD is only binned.")
    base_first: Length = destriping(
        Length(1, "period"),
        LENGTH,
        "The baseline length, rounded to whole samples. A bare number counts samples in a file and seconds in a "
        "libmadam call.",
    )
    kfilter: bool = destriping(False, FLAG, "Use the noise prior.")
    prior_span: str = destriping(
        "stream",
        _one_of("stream", "period"),
        "The prior runs along the whole timeline, or within each period.",
        default_text="stream; period in a libmadam call",
    )
    prior_ends: str = destriping(
        None,
        _one_of("free", "pinned"),
        "The ends of each piece of the prior are free, or pulled to its mean as in libmadam.",
        default_text="free with `stream`; pinned with `period`",
    )
    file_spectrum: Path | None = destriping(
        None, FILE, "Tabulated noise spectra and sigmas for the prior, instead of the knee model."
    )
    spectrum_ends: str | None = destriping(
        None,
        _one_of("sloped", "flat"),
        "Past its ends, a table in `file_spectrum` goes on with its slope, or is held flat as in libmadam.",
        default_text="sloped",
    )
    nside_cross: int = destriping(
        None, ("nside", values.nside_or_default), "The destriping resolution.", default_text="`nside_map`"
    )
    cross_factor: int = destriping(
        1, ("1, 2, 4, ... 256", values.block_side), "On a flat grid, destripe in blocks of this many pixels on a side."
    )
    pixel_model: str = destriping(
        "constant",
        _one_of("constant", "sloped"),
        "While the baselines are solved, the sky is constant in each destriping pixel, or has two slopes there too.",
    )
    file_inmask: Path | None = destriping(
        None, FILE, "A mask, in HEALPix or as an image. Pixels below 0.5 are left out of destriping, but mapped."
    )
    pixmode_cross: int = destriping(
        2, _whole(0, 4), "As `pixmode_map`, and 3: use intensity alone; 4: drop the small eigenmodes."
    )
    pixlim_cross: float = destriping(
        1e-3, ("number", real), "The limit for `pixmode_cross`; negative means `pixlim_map`."
    )
    allow_decoupling: bool = destriping(
        False, FLAG, "Where I is independent of the other components, judge those alone."
    )
    incomplete_matrices: bool = destriping(
        False, FLAG, "Solve a pixel for the components that it has data on; the rest are 0."
    )
    basis_func: str = destriping(
        "legendre", _one_of("legendre", "polynomial", "chebyshev", "fourier"), "The functions fitted to each baseline."
    )
    basis_order: int = destriping(0, _whole(0, 100), "Their highest order. Above 0 there can be no prior.")
    diagfilter: float = destriping(0.0, AMOUNT, "Without a prior, add this fraction of the diagonal of FᵀC⁻¹F.")
    noloops_time: int = destriping(1, _whole(1), "Split-mode: the number of chunks that are destriped one at a time.")
    ksecond: bool = destriping(
        None, FLAG, "Destripe the cleaned TOD again with long baselines.", default_text="T in split-mode"
    )
    base_second: Length = destriping(Length(3600, "s"), LENGTH, "The baseline length of that second destriping.")

    azimuth_order: int = modelling(
        0, _whole(0, 40), "Fit Legendre polynomials of the azimuth up to this order, for each detector and period."
    )
    plate_harmonics: int = modelling(
        0, _whole(0, 40), "Fit this many harmonics of the half-wave plate's angle, for each detector and period."
    )
    plate_drift_order: int = modelling(
        0, _whole(0, 20), "Each of those harmonics is multiplied by polynomials of time up to this order."
    )
    template: tuple[str, ...] = modelling(
        (), NAME, "Timelines of your own in the input, to fit for each detector and period.", "numbered"
    )
    common_modes: int = modelling(0, _whole(0, 200), "Fit this many streams that a group of detectors share.")
    common_mode_column: str = modelling(
        "", TEXT, "Detectors are a group if this focal-plane column is the same for them.", default_text="one group"
    )
    common_mode_group: tuple[DetectorSet, ...] = modelling(
        (), DETECTOR_SET, "A group, as `wafer1: w1_*, spare`. Detectors that are in none share no stream.", "repeated"
    )

    remove_dipole: str | None = calibrating(
        None,
        _one_of("orbital", "total"),
        "Take off the dipole of the motion around the Sun, or that and the Sun's own.",
    )
    solar_velocity: SolarVelocity = calibrating(
        SolarVelocity(*SUN),
        ("km/s, l, b", values.solar_velocity),
        "The Sun's speed through the CMB, and its Galactic direction in degrees. The default is Planck's of 2018.",
    )
    file_velocity: Path | None = calibrating(
        None, FILE, "A table of the velocity around the Sun.", default_text="the input's own, or from the dates"
    )
    observer: str | None = calibrating(
        None,
        _one_of("l2", "earth"),
        "Take the velocity from the dates, for an observer at this place.",
        default_text="l2 for litebird_sim",
    )
    start_date: float | None = calibrating(
        None,
        ("date", values.date),
        "Of the input's first sample, as an MJD or `2025-01-31T12:00`.",
        default_text="the input's own",
    )
    gain_periods: int = calibrating(0, _whole(0), "Fit each detector's gain in each run of this many periods.")
    hold_mean_gain: bool = calibrating(False, FLAG, "Hold the mean gain at 1, even if the orbital dipole could set it.")
    file_sky_template: tuple[Path, ...] = calibrating(
        (), FILE, "A HEALPix map of I or of I, Q and U, whose amplitude is fitted for each detector.", "repeated"
    )
    file_gains_apply: Path | None = calibrating(
        None, FILE, "Apply the gains and the sky templates' amplitudes in this `file_gains`, and do not fit them."
    )

    cglimit: float = stopping(1e-12, AMOUNT, "Stop when r·r / r₀·r₀ falls below this.")
    iter_min: int = stopping(3, _whole(0), "The fewest CG steps.")
    iter_max: int = stopping(1000, _whole(0), "The most CG steps.")
    accelerate: str = stopping(
        "auto",
        _one_of("auto", "always", "never"),
        "Start CG from a guess, and take its steps in single precision; auto: from 4 million samples on, "
        "in all realisations together. The residual that ends it is made in double precision.",
    )
    file_base_guess: Path | None = stopping(
        None, FILE, "Start from the baselines in this `file_base`. Constant baselines may have another length."
    )
    file_base_apply: Path | None = stopping(
        None, FILE, "Subtract the baselines in this `file_base`, and solve nothing."
    )

    nside_map: int = mapping(512, ("nside", values.nside), "The map's resolution, up to 8192.")
    file_geometry: Path | None = mapping(
        None, FILE, "A FITS image whose celestial WCS and shape are the map's grid, instead of HEALPix."
    )
    projection: str | None = mapping(
        None, ("CAR / TAN", values.projection), "Map on a flat grid in this projection, which is fitted to the data."
    )
    pixel_size: Angle | None = mapping(
        None, ("angle", values.angle), "The side of that grid's pixels, as `0.5 arcmin`."
    )
    pixmode_map: int = mapping(
        2,
        _whole(0, 2),
        "How a pixel's matrix is judged. 0: determinant; 1: determinant over (trace/n)ⁿ; 2: "
        "smallest over largest eigenvalue.",
    )
    pixlim_map: float = mapping(1e-6, AMOUNT, "Pixels below this are left unsolved.")
    rm_monopole: bool = mapping(False, FLAG, "Subtract the mean of I from the destriped and the binned map.")

    bin_subsets: bool = subsets(
        False, FLAG, "Also map every detector set and survey, with the baselines of all the data."
    )
    detset: tuple[DetectorSet, ...] = subsets(
        (), DETECTOR_SET, "A detector set, as `horn19: 19a, 19b`. `name: all` names the full set.", "repeated"
    )
    detset_nopol: tuple[DetectorSet, ...] = subsets((), DETECTOR_SET, "A set mapped in I alone.", "repeated")
    force_pol: bool = subsets(False, FLAG, "Map `detset_nopol` sets with polarisation after all.")
    survey: tuple[TimeSpans, ...] = subsets(
        (),
        ("name: spans", values.survey),
        "Time spans in seconds, as `first: 0 - 3600, 7200 - 9000`, or the number of one of Planck's surveys. "
        "Data without time stamps count from their first sample.",
        "repeated",
    )
    nsubchunk: int = subsets(
        0, _whole(0, 999), "Also cut each period into this many parts, and destripe each part on its own."
    )
    isubchunk: int = subsets(0, _whole(0, 999), "Skip this many of those parts.")
    realisation: tuple[tuple[int, tuple[str, ...]], ...] = subsets(
        (),
        ("components", values.names),
        "The components, with commas, of Monte Carlo realisation N. `tod_N` components are added to each.",
        "numbered",
    )
    noise_realisations: int = subsets(
        0, _whole(0, 10**6), "Also map this many draws of the detectors' noise, with the data's pointing and flags."
    )
    noise_first_realisation: int = subsets(
        1, _whole(1, 10**9), "The number of the first draw. Above 1, the data themselves are not mapped."
    )
    noise_seed: int = subsets(0, _whole(0), "Of those draws.")
    mcmode: bool = subsets(
        False, FLAG, "In a libmadam call, keep the pointing and the prior for `destripe_with_cache`."
    )

    path_output: Path = output(
        Path(), ("folder", Path), "The folder of all outputs; made if missing.", default_text="the working directory"
    )
    file_map: str = output(
        "",
        OUTPUT,
        "The destriped map. `!name` overwrites; otherwise an existing file is kept and the new one numbered.",
    )
    file_binmap: str = output("", OUTPUT, "The map binned without destriping.")
    file_summap: str = output("", OUTPUT, "The sum map PᵀC⁻¹(y − Fa).")
    file_hit: str = output("", OUTPUT, "The hit counts.")
    file_matrix: str = output("", OUTPUT, "PᵀC⁻¹P.")
    file_cov: str = output("", OUTPUT, "Its inverse, the white-noise covariance; 0 where unsolved.")
    file_mask: str = output("", OUTPUT, "The solved pixels, and the value of the `pixmode_map` criterion.")
    file_leakmatrix: str = output("", OUTPUT, "Leakage matrices, one file per detector.")
    file_base: str = output("", OUTPUT, "The baselines.")
    file_gains: str = output(
        "", OUTPUT, "The gains and the sky templates' amplitudes, with errors.", default_text="after `file_map`"
    )
    file_noise: str = output(
        "", OUTPUT, "What `estimate_noise` found, and the measured spectra.", default_text="after the first output"
    )
    file_covmat: str = output(
        "", OUTPUT, "The start of the names of the pixel-pixel noise covariance and its inverses, at `nside_map`."
    )
    covmat_pixels: str = output(
        "auto",
        _one_of("auto", "all", "seen"),
        "The pixels that `file_covmat` has rows for; auto: all of a HEALPix sky if that fits, or else those seen.",
    )
    file_summary: str = output(
        "", OUTPUT, "The YAML summary; always overwritten.", default_text="after the first output"
    )
    write_tod: bool = output(
        False, FLAG, "Write `<input stem>_destriped.fits` files; in a libmadam call, destripe `signal` in place."
    )
    write_cut: bool = output(False, FLAG, "Write partial-sky maps, which list only the pixels that have a value.")
    skip_existing: bool = output(False, FLAG, "Do nothing where the destriped map is already there.")

    file_root: str = rooted("madam", OUTPUT, "The start of these file names. `!root` overwrites.")
    write_map: bool = rooted(
        None, FLAG, "`<file_root>_map.fits`", default_text="T in a libmadam call or with `file_root`"
    )
    write_binmap: bool = rooted(False, FLAG, "`<file_root>_bmap.fits`")
    write_hits: bool = rooted(False, FLAG, "`<file_root>_hmap.fits`")
    write_matrix: bool = rooted(False, FLAG, "`<file_root>_wcov_inv.fits`")
    write_wcov: bool = rooted(False, FLAG, "`<file_root>_wcov.fits`")
    write_mask: bool = rooted(False, FLAG, "`<file_root>_mask.fits`")
    write_leakmatrix: bool = rooted(False, FLAG, "`<file_root>_leakmatrix_<detector>.fits`")
    write_base: bool = rooted(False, FLAG, "`<file_root>_base.fits`")

    info: int = running(2, ("integer", integer), "0: warnings only; 1: phases; 2: every CG step too.")
    nthreads: int | None = running(
        None, _whole(1, 1024), "Threads per rank.", default_text="`OMP_NUM_THREADS` up to the rank's cores, or 1"
    )
    memory_limit: int | None = running(
        None,
        ("size", values.byte_count),
        "The memory that one rank may use, as `4 GB`. `ulimit -v` and `ulimit -d` still apply.",
        default_text="its share of the node",
    )
    recompute_pointing: str = running(
        "auto",
        _one_of("auto", "always", "never"),
        "Make pointing from quaternions again at each step, and do not store it; auto: the part that does not fit.",
    )
    checkpoint: bool = running(
        None,
        FLAG,
        "Save the solver's state at intervals and on SIGTERM or SIGUSR1, and resume from it.",
        default_text="T from the command line",
    )
    checkpoint_interval: float = running(1800.0, ("time", values.seconds), "Seconds between checkpoints.")
    path_checkpoint: Path | None = running(
        None,
        ("folder", Path),
        "Where checkpoints and split-mode's baselines are kept until the run ends.",
        default_text="`<first output>.checkpoint`",
    )

    working_directory: Path = Path()  # where a simulation file's relative paths start; a summary brings its own
    geometry: Geometry | None = None  # as read from `file_geometry`
    from_libmadam: bool = False  # they came through its call
    notes: tuple[str, ...] = ()  # about the keys given, for the log
    warnings: tuple[str, ...] = ()  # warnings
    derived: tuple[str, ...] = field(default=(), compare=False)  # keys whose values follow from others

    @property
    def in_stages(self) -> bool:
        """Split-mode, or a second destriping."""
        return not self.file_base_apply and (self.noloops_time > 1 or self.ksecond)

    @property
    def keys_of_extras(self) -> list[str]:
        """Those that are set, and ask for more unknowns than baselines."""
        own = (name for name, key in KEYS.items() if key.group == "Templates and common modes")
        fitted = [*own, *(() if self.file_gains_apply else ("gain_periods", "file_sky_template"))]
        return [name for name in fitted if name not in _QUALIFIERS and getattr(self, name) and self.kfirst]

    @property
    def calibrates(self) -> bool:
        return bool(self.remove_dipole or self.gain_periods or self.file_sky_template or self.file_gains_apply)

    @property
    def fits_calibration(self) -> bool:
        return bool({"gain_periods", "file_sky_template"}.intersection(self.keys_of_extras))

    @property
    def auxiliary_names(self) -> tuple[str, ...]:
        """Of the timelines to read beside the signal."""
        return ((AZIMUTH,) * bool(self.azimuth_order) + self.template) * self.kfirst

    @property
    def needs_plate(self) -> bool:
        return not self.temperature_only or bool(self.plate_harmonics)

    @property
    def plane_columns(self) -> tuple[str, ...]:
        """Of the focal plane, which the run needs beside the usual ones."""
        return (self.common_mode_column,) * bool(self.common_mode_column and self.common_modes)

    @property
    def is_flat(self) -> bool:
        """The map's grid."""
        return bool(self.file_geometry or self.projection)

    @property
    def draws(self) -> range:
        """The numbers of the noise realisations."""
        return range(self.noise_first_realisation, self.noise_first_realisation + self.noise_realisations)

    @property
    def maps_data(self) -> bool:
        """Is there a map that is no realisation? Jobs that share out the draws leave it to the first."""
        return not self.realisation and (not self.draws or self.draws[0] == 1)

    @property
    def signal_count(self) -> int:
        """Of those that share the pointing."""
        return self.maps_data + len(self.realisation) + len(self.draws)

    @property
    def uses_stated_noise(self) -> bool:
        return not self.estimate_noise and not self.file_noise_apply

    @property
    def uses_stated_spectra(self) -> bool:
        return self.uses_stated_noise and (self.kfilter or self.noise_realisations > 0)


KEYS: dict[str, Key] = {each.name: each.metadata["key"] for each in fields(Settings) if each.metadata}
_QUALIFIERS = ("plate_drift_order", "common_mode_column", "common_mode_group")
ALIASES = {"nshort": "base_first", "realization": "realisation", "detectors": "detector", "file_wcov": "file_cov"}

NO_EFFECT = {
    "They tune the Fortran program's memory and messages": (
        "allreduce", "concatenate_messages", "noloops_buffer", "noloops_point", "nread_concurrent", "nside_submap",
        "nwrite_binary", "read_buffer_len", "reassign_submaps", "sync_output", "unaligned_fft",
    ),
    "They choose its preconditioner, which changes only the number of steps": (
        "precond_width", "precond_width_max", "precond_width_min", "use_cgprecond", "use_fprecond",
    ),
    "They label its outputs or add checks that are always made here": (
        "checknan", "instrument", "label_end", "label_start",
    ),
    "libmadam reads them and never uses them": (
        "file_gap", "file_gap_out", "file_mc", "psd_down", "psd_downsample", "psdlen",
    ),
}  # fmt: skip

REFUSED = {
    "binary_output": "only FITS output is implemented",
}


def named_files(settings: Settings) -> dict[str, Path]:
    """The input files that keys name."""
    found: dict[str, Path] = {}
    for name in (name for name, key in KEYS.items() if key.kind == "file" and getattr(settings, name)):
        given = getattr(settings, name)
        several = isinstance(given, tuple)
        found |= {f"{name}_{number}": each for number, each in enumerate(given, 1)} if several else {name: given}
    return found
