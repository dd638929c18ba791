"""From a TOML file and overrides to a Config, with all mistakes reported together."""

import copy
import sys
from collections import defaultdict
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from bidreplay.errors import InputError, suggest
from bidreplay.redaction import redact_all
from bidreplay.settings.columns import CAPS
from bidreplay.settings.config import Config

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

ConfigSource = Config | Mapping[str, Any] | str | PathLike[str] | None


def parse_override(text: str) -> tuple[str, Any]:
    """Split a `--set` argument into its key and its value.

    >>> parse_override("calibration.bins=10"), parse_override("calibration.bins=auto")
    (('calibration.bins', 10), ('calibration.bins', 'auto'))
    """
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes KEY=VALUE, such as calibration.bins=10; got {text!r}")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        if value.lstrip().startswith(("[", "{")):
            raise InputError(
                f"--set {text}: not a TOML value; words in a list need quotes, "
                f"""as in '{key}=["a", "b"]'"""
            ) from None
        return key.strip(), value.strip()


def merge(source: ConfigSource, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested settings, not yet checked. Keys of a dict and of `overrides` may be dotted."""
    if isinstance(source, Config):
        source = source.model_dump()
    elif isinstance(source, str | PathLike):
        source = _read(Path(source))
    settings: dict[str, Any] = {}
    for key, value in [*(source or {}).items(), *overrides.items()]:
        *parents, last = key.split(".")
        table = settings
        for parent in parents:
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise InputError(f"{key}: {parent} is a value, so it has no keys")
        table[last] = copy.deepcopy(value)
    return settings


def with_constraints(source: ConfigSource, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings with these for `[campaigns]`. Of its own keys, only the caps stay."""
    settings = merge(source, {})
    campaigns = settings.get("campaigns")
    caps = {name: campaigns.get(name) for name in CAPS} if isinstance(campaigns, dict) else {}
    return settings | {"campaigns": caps | dict(given)}


def validate(settings: dict[str, Any]) -> Config:
    try:
        return Config.model_validate(settings)
    except ValidationError as error:
        raise InputError(*describe(error)) from None


def describe(error: ValidationError, prefix: str = "") -> list[str]:
    """Return one line for each key that is wrong."""
    expectations: dict[str, list[str]] = defaultdict(list)
    arrived = {}
    for detail in error.errors():
        # pydantic puts the member of a union that it tried into the location.
        path = [str(part) for part in detail["loc"] if not _is_type_name(str(part))]
        key = ".".join([prefix, *path]).strip(".")
        if detail["type"] == "extra_forbidden":
            expectations[key].append(f"unknown key; {_suggest_key(path)}")
            continue
        expectations[key].append(
            detail["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
        )
        if not isinstance(detail["input"], dict):
            arrived[key] = f"; got {redact_all(detail['input'])!r}"[:200]
    return [
        f"{key}: {', or '.join(messages)}{arrived.get(key, '')}"
        for key, messages in expectations.items()
    ]


def _is_type_name(part: str) -> bool:
    return part in ("bool", "int", "float", "str", "[key]") or part.startswith(
        ("literal[", "constrained-", "dict[")
    )


def _suggest_key(path: list[str]) -> str:
    sections: dict[str, Any] = {
        name: getattr(field.annotation, "model_fields", {})
        for name, field in Config.model_fields.items()
    }
    if homes := [name for name, keys in sections.items() if path[-1] in keys]:
        return f"did you mean '{homes[0]}.{path[-1]}'?"
    return suggest(path[-1], sections[path[0]] if len(path) > 1 else sections)


def _read(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        return tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"can't read the config {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"the config {path} is not UTF-8 text; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"the config {path} is not valid TOML: {error}") from None
