"""What the report shows of a run."""

import importlib.util
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from madam.config import values
from madam.config.load import read_summary
from madam.errors import InputError
from madam.parallel.log import duration, size
from madam.products.files import Target, starts_with, write_whole
from madam.report.markup import STYLE, grid, section, table, text

MOST_ROWS = 16  # of the table of detectors, before it is folded
UNKNOWN = None, "", "null"


def _verdict(summary: dict[str, Any]) -> str:
    """Green only if CG converged and the model fits. Earlier releases' summaries have no fit."""
    fit, solves = summary.get("fit") or {}, summary["solves"]
    measured = "The fit was not measured."
    if fit.get("chi2_per_dof") not in UNKNOWN:
        unscaled = "" if values.logical(fit["scaled"]) else "; it is unscaled, since the weights are only relative"
        measured = f"χ² per degree of freedom is {float(fit['chi2_per_dof']):.4g}{unscaled}."
    if not values.logical(summary["converged"]):
        return f'<p class="bad"><b>The solver did not converge.</b> These maps may still hold stripes. {measured}</p>'

    steps = f"Converged in {max(int(each['steps']) for each in solves)} steps." if solves else "Nothing was solved for."
    if fit.get("good") in UNKNOWN:
        return f'<p class="unknown">{steps} {measured}</p>'
    if values.logical(fit["good"]):
        return f'<p class="good">{steps} {measured}</p>'
    return f'<p class="bad">{steps} <b>The model does not fit these data.</b> {measured}</p>'


def _pixel_area(summary: dict[str, Any]) -> float:
    if flat := summary["inputs"].get("grid"):
        return math.radians(float(flat["pixel_degrees"])) ** 2
    return math.pi / (3 * int(summary["settings"]["nside_map"]) ** 2)


def _grid(summary: dict[str, Any]) -> str:
    if flat := summary["inputs"].get("grid"):
        arcminutes = 60 * float(flat["pixel_degrees"])
        return f"{flat['projection']}, {flat['columns']} × {flat['rows']} pixels of {arcminutes:.3g} arcmin"
    return f"nside {summary['settings']['nside_map']}"


def _overview(summary: dict[str, Any], main: dict[str, Any]) -> Iterator[str]:
    inputs, used = summary["inputs"], summary["resources"]
    if main:
        yield _verdict(summary)
    yield from (f'<p class="bad">{text(warning)}</p>' for warning in summary["warnings"])
    samples, rows = int(inputs["samples"]), []
    data = f"{samples:,} samples of {len(inputs['detectors'])} detectors"
    if main:
        flagged, solved = int(inputs["flagged_samples"]), int(main["solved_pixels"])
        data += f"; {flagged:,} flagged ({flagged / samples:.2%})"
        pixels = f"{solved:,} pixels solved, {int(main['rejected_pixels']):,} rejected"
        data += f"; {int(inputs['samples_off_grid']):,} off the grid" if "grid" in inputs else ""
        rows.append(("Map", f"{_grid(summary)}; {pixels}"))
    yield table(
        [
            ("Data", data),
            *rows,
            (
                "Run",
                f"{duration(float(used['seconds']))} on {used['ranks']} ranks; "
                f"peak memory {size(int(used['peak_bytes_per_rank']))} per rank",
            ),
            ("Finished", summary["finished"]),
        ]
    )


def _white_levels(entry: dict[str, Any], summary: dict[str, Any]) -> list[float]:
    """The C_ℓ of a map's white noise in I, and in polarisation."""
    variances = [float(value) * _pixel_area(summary) for value in entry["white_variance"]]
    return [variances[0], sum(variances[1:3]) / 2] if summary["settings"]["mode_detweight"] != "1" else []


def _half_rings(summary: dict[str, Any], folder: Path) -> Iterator[str]:
    from madam.report import figures
    from madam.report.maps import half_difference, read_sky

    parts, unit = ("part 1", "part 2"), summary["inputs"]["unit"]
    paths = [
        folder / each["path"] for each in summary["outputs"] if each["kind"] == "destriped" and each["of"] in parts
    ]
    if len(paths) != 2:
        return
    try:
        difference = half_difference(read_sky(paths[0]), read_sky(paths[1]))
    except InputError as error:
        yield section("Half-ring difference", str(error))
        return
    caption = "Half of the first part's map less the second's. It should hold noise alone."
    yield section("Half-ring difference", figures.components(difference, unit), caption)
    of_parts = [_white_levels(each, summary) for each in summary["maps"] if each["of"] in parts]
    levels = [sum(each) / 4 for each in zip(*of_parts, strict=True)]
    caption = "It should fall to the white level that the two parts' hits and the detectors' sigma give."
    yield section("Its spectra", figures.spectra({"half-ring difference": difference}, levels, unit), caption)


def _noise(summary: dict[str, Any], folder: Path) -> Iterator[str]:
    from madam.products import noise_file
    from madam.report import noise_figures

    estimates, unit = summary.get("noise"), summary["inputs"]["unit"]
    if not estimates:
        yield section("Noise", "Set estimate_noise = T, or run `madam noise`, to see the noise's spectra and χ².")
        return
    poor = {name for name, each in estimates.items() if not values.logical(each["good_fit"])}

    def row(name: str, each: dict[str, Any]) -> list[str]:
        sigma, fknee, slope, fmin = (
            float(each[key].replace(".inf", "inf")) for key in ("sigma", "fknee", "slope", "fmin")
        )
        correlated = [f"{fknee:.4g}", f"{slope:.2f}", f"{fmin:.2g}"] if fknee else ["white", "", ""]
        return [
            name,
            f"{sigma:.5g}",
            *correlated,
            "poor" if name in poor else "good" if sigma < math.inf else "no data",
        ]

    titles = "detector", f"sigma ({unit})" if unit else "sigma", "fknee (Hz)", "slope", "fmin (Hz)", "fit"
    listing = grid(titles, (row(name, each) for name, each in estimates.items()))
    folded = f"<details><summary>{len(estimates)} detectors</summary>{listing}</details>"
    yield f"<h2>Noise</h2>{folded if len(estimates) > MOST_ROWS else listing}"
    written = [folder / each["path"] for each in summary["outputs"] if each["kind"] == "noise"]
    wanted = {"SPECTRA": noise_file.SPECTRA, "CHI2": list(noise_file.CHI2)[1:]}
    try:
        path = written[0] if written else Path(summary["settings"]["file_noise_apply"] or "file_noise")
        header, (spectra, chi2) = noise_file.read_tables(path, wanted)
    except InputError as error:
        yield section("Noise spectra", str(error))
        return
    caption = "Two-sided, in octaves, of the timeline less a first map."
    caption += f" These are {noise_figures.MOST_SPECTRA} of the detectors." * (
        len(spectra) > noise_figures.MOST_SPECTRA
    )
    yield section("Noise spectra", noise_figures.spectra(spectra, poor, unit), caption)
    caption = (
        "The same residual, over what the detector's fit expects. Red periods are noisier; grey ones have no data."
    )
    yield section("Residual χ²", noise_figures.chi2(chi2, float(header["MEANSEC"])), caption)


def _pictures(summary: dict[str, Any], main: dict[str, Any], folder: Path) -> Iterator[str]:
    from madam.report import figures
    from madam.report.maps import read_sky
    from madam.report.pictures import ShownMap

    settings, unit = summary["settings"], summary["inputs"]["unit"]
    paths = {each["kind"]: folder / each["path"] for each in summary["outputs"] if each["of"] == main["of"]}
    skies, missing = dict[str, ShownMap](), {}
    for kind, key in (("destriped", "file_map"), ("binned", "file_binmap"), ("hits", "file_hit")):
        missing[kind] = f"The run wrote no {kind} map. Set {key} to see this."
        try:
            skies |= {kind: read_sky(paths[kind], kind == "hits")} if kind in paths else {}
        except InputError as error:
            missing[kind] = str(error)
    destriped, binned = skies.get("destriped"), skies.get("binned")
    curves = {name: sky for name, sky in (("binned", binned), ("destriped", destriped)) if sky}
    if destriped and binned:
        curves["removed"] = binned.minus(destriped)
        yield section(
            "Before and after",
            figures.before_and_after(binned, destriped, unit),
            "The first component, on one colour scale.",
        )
    yield section(
        "Destriped map",
        figures.components(destriped, unit) if destriped else missing["destriped"],
        "Grey pixels are unsolved.",
    )
    if binned and not destriped:
        yield section("Binned map", figures.components(binned, unit))
    removed = (
        figures.components(curves["removed"], unit)
        if "removed" in curves
        else missing["binned" if destriped else "destriped"]
    )
    yield section("Stripes removed", removed, "The binned map less the destriped map.")
    yield section("Hits", figures.hits(skies["hits"]) if "hits" in skies else missing["hits"])

    histories = [(each["of"], [float(value) for value in each["residuals"]]) for each in summary["solves"]]
    yield section(
        "Convergence",
        figures.convergence(histories, float(settings["cglimit"])) if histories else "Nothing was solved for.",
    )
    try:
        amplitudes = (
            figures.baselines(paths["baselines"], unit)
            if "baselines" in paths
            else "The run wrote no baselines. Set file_base to see them."
        )
    except InputError as error:
        amplitudes = str(error)
    yield section("Baselines", amplitudes)

    caption = "Pseudo-spectra over the sky fraction. The white level follows from the detectors' sigma and the hits."
    yield section(
        "Power spectra",
        figures.spectra(curves, _white_levels(main, summary), unit) if curves else missing["destriped"],
        caption,
    )


def _extras(summary: dict[str, Any], main: dict[str, Any]) -> list[str]:
    from madam.report import calibration, extras

    own = (each for each in summary["solves"] if each["of"] == main.get("of"))
    solve: dict[str, Any] = next(own, {})
    return [*calibration.sections(solve), *extras.sections(solve, summary["inputs"]["unit"])]


def _details(summary: dict[str, Any]) -> Iterator[str]:
    yield "<h2>Details</h2>"
    for name in ("inputs", "settings", "resources", "versions"):
        rows = ((key, value) for key, value in summary[name].items() if value not in ("", []))
        yield f"<details><summary>{name.capitalize()}</summary>{table(rows)}</details>"
    outputs = table((each["kind"], each["path"]) for each in summary["outputs"])
    yield f"<details><summary>Outputs</summary>{outputs}</details>"


def write_report(summary_path: Path, output: Path | None) -> Path:
    remedy = "Give the file ending in _summary.yaml that a run wrote beside its maps."
    summary = read_summary(summary_path) if summary_path.suffix.lower() in (".yaml", ".yml") else {}
    if "madam_summary" not in summary:
        raise InputError(f"{summary_path} is not a run's summary. {remedy}")
    name = summary_path.stem.removesuffix("_summary")
    output = output or summary_path.with_name(f"{name}_report.html")
    if output.exists() and not starts_with(output, b"<!DOCTYPE html>"):
        raise InputError(f"The report would replace {output}, which is not a page. Give another name with --output.")
    if not importlib.util.find_spec("matplotlib"):
        raise InputError("madam report needs matplotlib. Run `pip install matplotlib`.")
    try:
        main = next((each for each in summary["maps"] if not each["of"]), (summary["maps"] or [{}])[0])
        with warnings.catch_warnings(action="ignore"):  # such as a letter that the font lacks
            folder = summary_path.parent
            body = [*_overview(summary, main), *(_pictures(summary, main, folder) if main else ())]
            body += _extras(summary, main)
            body += [*_half_rings(summary, folder), *_noise(summary, folder), *_details(summary)]
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{summary_path} is incomplete or was edited ({error!r}). {remedy}") from None
    title = text(f"Madam: {name}" + (f", {main['of']}" if main.get("of") else ""))
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"<title>{title}</title><style>{STYLE}</style>"
    page = "\n".join(
        [f'<!DOCTYPE html><html lang="en"><head>{head}</head><body><h1>{title}</h1>', *body, "</body></html>\n"]
    )
    return write_whole(Target(output, overwrite=True), page.encode(errors="replace"))
