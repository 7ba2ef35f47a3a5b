"""Keys that were set, and have no effect in this run."""

from madam.config.keys import KEYS, Settings

# Pipelines set these numbers whatever the run does, so they get a note. The other keys ask for something, and warn.
_NUMBERS = {
    "base_first", "base_second", "basis_func", "basis_order", "cglimit", "checkpoint_interval", "force_pol",
    "iter_max", "iter_min", "noise_seed", "nside_cross", "pixlim_cross", "pixmode_cross", "prior_ends", "prior_span",
    "radiometers", "spectrum_ends", "time_unit",
}  # fmt: skip
_OF_PIXELS = ("allow_decoupling", "incomplete_matrices")  # in the destriping group, and they apply to the map too
_OF_TABLE = ["file_spectrum", "spectrum_ends"]
_OF_STORED = (
    "kfirst",
    "base_first",
    "basis_func",
    "basis_order",
    "file_base_apply",
    "nside_cross",
    "cross_factor",
    "file_inmask",
)


def _is_set(settings: Settings, key: str) -> bool:
    if key in settings.derived:
        return False
    if key in ("detset", "detset_nopol", "survey"):  # one that holds everything only names the outputs
        return any(each.spans if key == "survey" else each.detectors for each in getattr(settings, key))
    defaults = {
        "prior_span": "period" if settings.from_libmadam else "stream",
        "nside_cross": settings.nside_map,
        "ksecond": False,
        "prior_ends": "pinned" if settings.prior_span == "period" else "free",
    }
    return getattr(settings, key) != defaults.get(key, getattr(Settings, key))


def _conditions(s: Settings) -> list[tuple[bool, str, list[str]]]:
    """When, in which words, and which keys. The first that holds for a key counts."""
    solving = [
        name for name, key in KEYS.items() if key.group in ("Destriping", "Templates and common modes", "Convergence")
    ]
    solving = [name for name in solving if name not in ("kfirst", *_OF_PIXELS)]
    drops_baselines = s.good_baseline_fraction > 0 and not s.kfilter  # which the mask then takes part in
    with_stored = [name for name in solving if name not in (*_OF_STORED, "kfilter", *_OF_TABLE)]
    with_stored = [name for name in with_stored if KEYS[name].group != "Templates and common modes"]
    of_prior = ["prior_ends"] + _OF_TABLE * (not s.draws) + ["prior_span"] * (not s.estimate_noise)
    # The noise keys use these too.
    kept = {"file_inmask", "prior_span", "pixel_model"} if s.estimate_noise else set()
    solving = [name for name in solving if name not in kept | (set(_OF_TABLE) if s.draws else set())]
    return [
        (
            not s.uses_stated_noise,
            "with estimate_noise or file_noise_apply",
            [*_OF_TABLE, "noise_weights_from_psd", "radiometers"],
        ),
        (not s.file_spectrum, "without file_spectrum", ["spectrum_ends"]),
        (not s.estimate_noise, "without estimate_noise = T", ["noise_periods", "file_noise"]),
        (not s.draws, "without noise_realisations", ["noise_seed", "noise_first_realisation"]),
        (
            not s.kfirst,
            "without destriping (kfirst = F)",
            [*solving, "good_baseline_fraction", "file_base", "write_base"],
        ),
        (bool(s.file_base_apply), "with file_base_apply", with_stored + ["file_inmask"] * (not drops_baselines)),
        (s.kfilter, "with the prior", ["good_baseline_fraction", "diagfilter"]),
        (not s.kfilter, "without the prior (kfilter = F)", of_prior),
        (not s.plate_harmonics, "without plate_harmonics", ["plate_drift_order"]),
        (not s.common_modes, "without common_modes", ["common_mode_column", "common_mode_group"]),
        (not s.remove_dipole, "without remove_dipole", ["solar_velocity", "file_velocity", "observer", "start_date"]),
        (
            not s.kfirst and not s.file_gains_apply,
            "without destriping (kfirst = F)",
            ["gain_periods", "file_sky_template"],
        ),
        (not s.gain_periods, "without gain_periods", ["hold_mean_gain"]),
        (not s.fits_calibration or bool(s.file_base_apply), "unless gains or sky templates are fitted", ["file_gains"]),
        (not s.ksecond, "without ksecond", ["base_second"]),
        (not s.from_libmadam, "outside a libmadam call", ["noise_weights_from_psd", "radiometers", "mcmode"]),
        (bool(s.file_spectrum) and s.kfilter, "with file_spectrum", ["noise_weights_from_psd", "radiometers"]),
        (not s.start_time and not s.mission_time, "without start_time or mission_time", ["time_unit"]),
        (not s.bin_subsets, "without bin_subsets = T", ["detset", "detset_nopol", "survey"]),
        (not s.detset_nopol, "without detset_nopol", ["force_pol"]),
        (s.is_flat, "on a flat grid", ["nside_map", "write_cut"]),
        (not s.file_covmat, "without file_covmat", ["covmat_pixels"]),
        (not s.nsubchunk, "without nsubchunk above 1", ["isubchunk"]),
        (not s.checkpoint, "without checkpoint = T", ["checkpoint_interval"]),
        (not (s.file_map or s.write_map), "without a destriped map to write", ["skip_existing"]),
    ]


def idle_keys(settings: Settings) -> tuple[list[str], list[str]]:
    """Notes and warnings."""
    notes, warnings, seen = list[str](), list[str](), set[str]()
    for holds, condition, keys in _conditions(settings):
        idle = [key for key in keys if holds and key not in seen and _is_set(settings, key)]
        seen.update(idle)
        for messages, own in ((notes, _NUMBERS.intersection(idle)), (warnings, set(idle) - _NUMBERS)):
            if own:
                messages.append(f"{', '.join(sorted(own))} {'has' if len(own) == 1 else 'have'} no effect {condition}.")
    return notes, warnings
