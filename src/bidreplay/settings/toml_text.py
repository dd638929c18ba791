"""Settings as TOML text, for messages and for the config that `check` proposes.

tomlkit is imported where it is used, so that a cluster's workers do not need it.
"""

from collections.abc import Iterator, Mapping
from typing import Any


def as_toml(value: Any) -> str:
    """Return a value as it would stand after `=`.

    >>> print(as_toml({"price": 1e-6, "a b": "x"}))
    { price = 1e-06, "a b" = "x" }
    """
    import tomlkit

    if not isinstance(value, dict):
        return tomlkit.item(value).as_string()
    return "{ " + ", ".join(tomlkit.dumps(value).splitlines()) + " }"


def as_document(settings: Mapping[str, Any], comments: Mapping[str, str]) -> str:
    """Return a config with one line for each setting. `comments` go by dotted key."""
    import tomlkit

    document = tomlkit.document()
    for path, value in _flatten(settings, ()):
        item = tomlkit.item(value)
        if comment := comments.get(".".join(path)):
            item.comment(comment).trivia.comment_ws = "  "
        section, *keys = path
        if keys:
            document.setdefault(section, tomlkit.table()).append(tomlkit.key(keys), item)
        else:
            document.append(section, item)
    return tomlkit.dumps(document).strip()


def _flatten(
    table: Mapping[str, Any], path: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, (*path, str(key)))
        else:
            yield (*path, str(key)), value
