"""`file_pntperiod`: a count, then `id samples` on each line."""

from pathlib import Path

from madam.config import text, values
from madam.config.sections import parsed
from madam.errors import InputError


def read_periods(path: Path) -> list[int]:
    """The samples in each period."""
    lines = list(text.lines(path))
    if not lines:
        raise InputError(f"{path} is empty. It needs the number of periods, then 'id samples' on each line.")
    counting, sizes = values.within(values.integer, 0, 2**44), []
    count = parsed(counting, lines[0].text, lines[0].where, "the number of periods")
    for line in lines[1:]:
        words = line.text.replace(", ", " ").split()
        if len(words) != 2:
            raise InputError(
                f"{line.where}: expected 'id samples' with a space between them, and found {text.shown(line.text)}."
            )
        sizes.append(int(parsed(counting, words[1], line.where, "samples")))
    if count != len(sizes):
        raise InputError(f"{lines[0].where}: the count is {count}, but {len(sizes)} periods follow. Make them agree.")
    return sizes
