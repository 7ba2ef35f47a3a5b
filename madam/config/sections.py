"""Typed access to a YAML section, such as `dataset` or `simulator`."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from madam.config.text import nearest, shown
from madam.errors import InputError

T = TypeVar("T")
REQUIRED: Any = object()


def parsed(parse: Callable[[str], T], value: object, where: str, key: str) -> T:
    """Parse one value, or say where it is wrong and how to write it."""
    if isinstance(value, (dict, list, tuple)):
        raise InputError(f"{where}: {key} takes a single value, not a list or a mapping.")
    try:
        return parse(str(value))
    except ValueError as error:
        raise InputError(f"{where}: {key} = {shown(str(value))}: {error}.") from None


class Section:
    def __init__(self, content: object, title: str, known: Iterable[str]) -> None:
        if not isinstance(content, dict):
            raise InputError(f"{title} must be a mapping, with lines of the form key: value.")
        self._content, self._title = content, title
        for key in content:
            if key not in known:
                raise InputError(f"{self.where(key)}: {title} has no key {shown(str(key))}. {nearest(str(key), known)}")

    def where(self, key: str) -> str:
        return getattr(self._content, "where", {}).get(key, self._title)

    def raw(self, key: str, default: Any = REQUIRED) -> Any:
        value = self._content.get(key)
        if value is not None and value != "":
            return value
        if default is REQUIRED:
            raise InputError(f"{self._title} lacks the key {key}. Add it.")
        return default

    def get(self, key: str, parse: Callable[[str], T], default: Any = REQUIRED) -> T:
        if default is not REQUIRED and self.raw(key, None) is None:
            return default
        return parsed(parse, self.raw(key), self.where(key), key)

    def items(self, key: str, default: Any = REQUIRED) -> list[Any]:
        """A list, of which a single item may stand alone."""
        value = self.raw(key, default)
        return list(value) if isinstance(value, (list, tuple)) else [value]

    def each(self, key: str, parse: Callable[[str], T], default: Any = REQUIRED) -> list[T]:
        return [parsed(parse, item, self.where(key), key) for item in self.items(key, default)]
