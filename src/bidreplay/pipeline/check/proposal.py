"""The config that `check` proposes: what the user said, what was guessed, and what is in doubt."""

from typing import Any

from bidreplay.settings.config import Config
from bidreplay.settings.file import merge, validate
from bidreplay.settings.toml_text import as_document


class Proposal:
    """A config, with guesses that are added as more becomes known about the log."""

    def __init__(self, given: Config) -> None:
        self.given = given
        self._values: dict[str, Any] = {}  # by dotted key
        self._reasons: dict[str, str] = {}
        self.questions: dict[str, str] = {}  # what only the user can settle, by the key it is about
        self.footnote = ""  # lines for the user to fill in, which go under the config as comments

    @property
    def config(self) -> Config:
        return validate(merge(self.given, self._values))

    def guess(self, key: str, value: Any, reason: str, question: str | None = None) -> None:
        self._values[key], self._reasons[key] = value, reason
        if question:
            self.questions[key] = question

    def has_guessed(self, key: str) -> bool:
        return key in self._values

    def withdraw(self, key: str) -> None:
        for entries in (self._values, self._reasons, self.questions):
            entries.pop(key, None)

    def as_toml(self) -> str:
        settings = merge(self.given.model_dump(exclude_defaults=True), self._values)
        text = as_document(settings, {key: f"guess: {why}" for key, why in self._reasons.items()})
        comments = [f"# {line}".rstrip() for line in self.footnote.splitlines()]
        return "\n".join([text, "", *comments]).strip()
