"""`file_spectrum`: the counts, names and sigmas, then rows of a frequency and each detector's correlated PSD."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from madam.config import text, values
from madam.config.sections import parsed
from madam.errors import InputError
from madam.sources.base import Noise
from madam.spectra import TabulatedSpectrum


def _row(line: text.Line, count: int, what: str) -> list[str]:
    found = text.words(line.text.replace(", ", " "))
    if len(found) != count:
        raise InputError(
            f"{line.where}: expected {what} ({count} values with spaces between them), and found {len(found)}."
        )
    return found


def read_spectra(path: Path, wanted: Sequence[str]) -> dict[str, Noise]:
    lines = list(text.lines(path))
    if len(lines) < 4:
        raise InputError(
            f"{path} is too short. It needs 'nbins ndet', the names, the sigmas, and rows of 'f psd1 psd2 ...'."
        )
    counting = values.within(values.integer, 1)
    bins, count = (int(parsed(counting, word, lines[0].where, "count")) for word in _row(lines[0], 2, "nbins and ndet"))
    if bins != len(lines) - 3:
        raise InputError(f"{lines[0].where}: nbins is {bins}, but {len(lines) - 3} rows follow. Make them agree.")
    columns = {text.normal(name): k for k, name in enumerate(_row(lines[1], count, "the detectors' names"))}
    if len(columns) < count:
        raise InputError(f"{lines[1].where}: a detector is named twice. Keep one.")
    sigmas = [parsed(values.positive, word, lines[2].where, "sigma") for word in _row(lines[2], count, "the sigmas")]
    table = np.empty((bins, count + 1))
    for k, line in enumerate(lines[3:]):
        first, *rest = _row(line, count + 1, "a frequency and each detector's PSD")
        table[k, 0] = parsed(values.within(values.real, 0), first, line.where, "frequency")
        table[k, 1:] = [
            parsed(values.positive if table[k, 0] else values.real, word, line.where, "PSD") for word in rest
        ]
        if k and table[k, 0] <= table[k - 1, 0]:
            raise InputError(f"{line.where}: the frequencies must rise. Sort the rows.")
    table = table[table[:, 0] > 0]
    if not table.size:
        raise InputError(f"{path} has no frequency above zero. Add one.")
    for name in wanted:
        if name not in columns:
            raise InputError(f"{lines[1].where}: there is no detector {name!r}. {text.nearest(name, columns)}")
    return {
        name: Noise(sigmas[columns[name]], TabulatedSpectrum(table[:, 0], table[:, 1 + columns[name]]))
        for name in wanted
    }
