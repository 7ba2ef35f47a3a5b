"""The HTML of the report. Everything from the summary is escaped."""

import base64
import html
import math
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from madam.config import values
from madam.config.load import read_summary
from madam.errors import InputError
from madam.parallel.log import duration, size
from madam.products.files import Target, starts_with, write_whole

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; }
body { max-width: 1200px; margin: 0 auto; padding: 1rem 1.5rem 3rem; }
h1 { margin-bottom: .2rem; overflow-wrap: anywhere; }
h2 { margin: 2rem 0 .3rem; border-bottom: 1px solid #d9dde1; font-size: 1.2rem; }
img { max-width: 100%; height: auto; } p { margin: .3rem 0; } .note { color: #566070; }
.good, .bad { padding: .5rem .8rem; border-left: 4px solid; margin: .6rem 0; }
.good { background: #eaf6ee; border-color: #2b7a45; } .bad { background: #fdeeee; border-color: #b3261e; }
table { border-collapse: collapse; } th, td { text-align: left; vertical-align: top; padding: .15rem 1.2rem .15rem 0; }
th { font-weight: 600; } td { overflow-wrap: anywhere; } summary { cursor: pointer; margin-top: .8rem; }
"""


def _text(value: Any) -> str:
    if isinstance(value, dict):
        value = "; ".join(f"{key}: {each}" for key, each in value.items())
    return html.escape(", ".join(map(str, value)) if isinstance(value, list) else str(value))


def _table(rows: Iterable[tuple[str, Any]]) -> str:
    return (
        "<table>"
        + "".join(f"<tr><th>{_text(key)}</th><td>{_text(value)}</td></tr>" for key, value in rows)
        + "</table>"
    )


def _section(title: str, content: bytes | str, caption: str = "") -> str:
    """`content` is a picture, or the reason why there is none."""
    if isinstance(content, str):
        return f'<h2>{title}</h2><p class="note">{_text(content)}</p>'
    picture = f'<img alt="{title}" src="data:image/png;base64,{base64.b64encode(content).decode()}">'
    return f'<h2>{title}</h2><p class="note">{_text(caption)}</p>{picture}'


def _overview(summary: dict[str, Any], main: dict[str, Any]) -> Iterator[str]:
    inputs, used, solves = summary["inputs"], summary["resources"], summary["solves"]
    if not values.logical(summary["converged"]):
        yield '<p class="bad"><b>The solver did not converge.</b> These maps may still hold stripes.</p>'
    elif solves:
        yield f'<p class="good">Converged in {max(int(each["steps"]) for each in solves)} steps.</p>'
    yield from (f'<p class="bad">{_text(warning)}</p>' for warning in summary["warnings"])
    samples, flagged = int(inputs["samples"]), int(inputs["flagged_samples"])
    yield _table(
        [
            (
                "Data",
                f"{samples:,} samples of {len(inputs['detectors'])} detectors; "
                f"{flagged:,} flagged ({flagged / samples:.2%})",
            ),
            (
                "Map",
                f"nside {summary['settings']['nside_map']}; {int(main['solved_pixels']):,} pixels solved, "
                f"{int(main['rejected_pixels']):,} rejected",
            ),
            (
                "Run",
                f"{duration(float(used['seconds']))} on {used['ranks']} ranks; "
                f"peak memory {size(int(used['peak_bytes_per_rank']))} per rank",
            ),
            ("Finished", summary["finished"]),
        ]
    )


def _pictures(summary: dict[str, Any], main: dict[str, Any], folder: Path) -> Iterator[str]:
    try:
        from madam.report import figures
    except ImportError:
        raise InputError("madam report needs matplotlib. Run `pip install matplotlib`.") from None
    from madam.report.skies import SeenMap, read_sky

    settings, unit = summary["settings"], summary["inputs"]["unit"]
    paths = {each["kind"]: folder / each["path"] for each in summary["outputs"] if each["of"] == main["of"]}
    skies, missing = dict[str, SeenMap](), {}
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
        yield _section(
            "Before and after",
            figures.before_and_after(binned, destriped, unit),
            "The first component, on one colour scale.",
        )
    yield _section(
        "Destriped map",
        figures.components(destriped, unit) if destriped else missing["destriped"],
        "Grey pixels are unsolved.",
    )
    if binned and not destriped:
        yield _section("Binned map", figures.components(binned, unit))
    removed = (
        figures.components(curves["removed"], unit)
        if "removed" in curves
        else missing["binned" if destriped else "destriped"]
    )
    yield _section("Stripes removed", removed, "The binned map less the destriped map.")
    yield _section("Hits", figures.hits(skies["hits"]) if "hits" in skies else missing["hits"])

    histories = [(each["of"], [float(value) for value in each["residuals"]]) for each in summary["solves"]]
    yield _section(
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
    yield _section("Baselines", amplitudes)

    variances = [float(value) * math.pi / (3 * int(settings["nside_map"]) ** 2) for value in main["white_variance"]]
    levels = [variances[0], sum(variances[1:3]) / 2] if settings["mode_detweight"] != "1" else []
    caption = "Pseudo-spectra over the sky fraction. The white level follows from the detectors' sigma and the hits."
    yield _section("Power spectra", figures.spectra(curves, levels, unit) if curves else missing["destriped"], caption)


def _details(summary: dict[str, Any]) -> Iterator[str]:
    yield "<h2>Details</h2>"
    for name in ("inputs", "settings", "resources", "versions"):
        rows = ((key, value) for key, value in summary[name].items() if value not in ("", []))
        yield f"<details><summary>{name.capitalize()}</summary>{_table(rows)}</details>"
    outputs = _table((each["kind"], each["path"]) for each in summary["outputs"])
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
    try:
        main = next((each for each in summary["maps"] if not each["of"]), summary["maps"][0])
        with warnings.catch_warnings(action="ignore"):  # such as a letter that the font lacks
            body = [*_overview(summary, main), *_pictures(summary, main, summary_path.parent), *_details(summary)]
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{summary_path} is incomplete or was edited ({error!r}). {remedy}") from None
    title = _text(f"Madam: {name}" + (f", {main['of']}" if main["of"] else ""))
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"<title>{title}</title><style>{STYLE}</style>"
    page = "\n".join(
        [f'<!DOCTYPE html><html lang="en"><head>{head}</head><body><h1>{title}</h1>', *body, "</body></html>\n"]
    )
    return write_whole(Target(output, overwrite=True), page.encode(errors="replace"))
