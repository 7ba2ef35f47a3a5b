"""Every kind of template. A new one is a module with `asked_for`, named here, and a key."""

import collections

from madam.config.keys import Settings
from madam.errors import InputError
from madam.templates import azimuth, gain, plate, sky, timeline
from madam.templates.template import Source, Template

KINDS = [azimuth, plate, timeline, gain, sky]


def templates_of(settings: Settings, source: Source) -> tuple[Template, ...]:
    found = tuple(template for kind in KINDS for template in kind.asked_for(settings, source))
    for name, count in collections.Counter(each.name for each in found).items():
        if count > 1:
            raise InputError(f"Two templates are called {name!r}. Rename or remove your own.")
    return found
