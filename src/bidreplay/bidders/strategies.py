"""From the names in the config to the strategies that are replayed."""

import copy
import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

from bidreplay import limits
from bidreplay.bidders import registry
from bidreplay.bidders.auctionnet_agent import AuctionNetAgent, is_agent
from bidreplay.bidders.base import FEEDBACK, AuctionBidder, Bidder, TickBidder
from bidreplay.errors import InputError, suggest
from bidreplay.settings.config import LOGGED, Config
from bidreplay.settings.file import describe

VALUES = ("predicted", "adjusted", "recalibrated", "true")
PAPER_STRATEGIES = {
    "true": "mirror_descent:true",
    "pred": "mirror_descent:predicted",
    "adjust": "mirror_descent:adjusted",
}


@dataclass(frozen=True)
class Strategy:
    """A bidder with its parameters, and the values that it is fed."""

    name: str
    bidder_name: str
    values: str
    source: Any  # a class, or an object to copy
    parameters: dict[str, Any]

    @property
    def form(self) -> Any:
        """Where the bidder's declarations are."""
        return AuctionNetAgent if is_agent(self.source) else self.source

    @property
    def feedback(self) -> tuple[str, ...]:
        return tuple(self.form.feedback)

    @property
    def fed(self) -> str:
        return self.values if self.form.uses_values else "none"

    def build(self) -> Bidder:
        """A bidder that has seen nothing."""
        make: Any = (
            partial(self.source, **copy.deepcopy(self.parameters))
            if isinstance(self.source, type)
            else lambda: copy.deepcopy(self.source)
        )
        return AuctionNetAgent(make) if is_agent(self.source) else make()


@dataclass(frozen=True)
class Lineup:
    strategies: list[Strategy]  # `true` first
    adjust: Strategy  # the theorems are about this one, whether or not it is listed

    @property
    def names(self) -> list[str]:
        return [strategy.name for strategy in self.strategies]

    @property
    def needs_curve(self) -> bool:
        return any(strategy.values == "recalibrated" for strategy in self.strategies)

    @property
    def needs_sample(self) -> bool:
        return any("history" in strategy.feedback for strategy in self.strategies)


def lineup_for(config: Config, objects: Mapping[str, Any] | None = None) -> Lineup:
    evaluation = config.evaluation
    return resolve(evaluation.strategies, config.bidders, objects, evaluation.incumbent)


def resolve(
    names: Sequence[str],
    tables: Mapping[str, Mapping[str, Any]],
    objects: Mapping[str, Any] | None = None,
    incumbent: str | None = None,
) -> Lineup:
    """Check every name and parameter, and spell out the sweeps. The incumbent is always in."""
    problems: list[str] = []
    catalogue = _Catalogue(tables, objects or {})
    strategies: list[Strategy] = []
    for name in ["true", *(name for name in names if name != "true")]:
        try:
            strategies += catalogue.strategies(name)
        except InputError as error:
            problems += error.problems
    if incumbent and incumbent not in (strategy.name for strategy in strategies):
        try:
            added = list(catalogue.strategies(incumbent))
            if [strategy.name for strategy in added] != [incumbent]:
                raise InputError(f"name one of its sweep, such as {added[0].name!r}")
            strategies += added
        except InputError as error:
            problems += [f"evaluation.incumbent: {problem}" for problem in error.problems]
    for name in tables:
        try:
            catalogue.bidder(name)
        except InputError as error:
            problems += error.problems
    if len(strategies) > limits.STRATEGIES:
        problems.append(f"{len(strategies):,} strategies is over the limit of {limits.STRATEGIES}")
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return Lineup(strategies, next(catalogue.strategies("adjust")))


@dataclass(frozen=True)
class _Catalogue:
    tables: Mapping[str, Mapping[str, Any]]
    objects: Mapping[str, Any]

    def strategies(self, name: str) -> Iterator[Strategy]:
        if name == LOGGED and name not in self.tables and name not in self.objects:
            yield Strategy(name, name, LOGGED, registry.BUILT_IN["linear"], {})
            return
        bidder_name, colon, values = PAPER_STRATEGIES.get(name, name).partition(":")
        values = values if colon else "predicted"
        if values not in VALUES:
            raise InputError(f"strategy {name!r}: unknown values; {suggest(values, VALUES)}")
        source, options = self.bidder(bidder_name)
        swept = [
            key
            for key, value in self.tables.get(bidder_name, {}).items()
            if isinstance(value, list)
        ]
        for chosen in product(*options.values()):
            parameters = dict(zip(options, chosen, strict=True))
            if name == "true":  # every ratio needs the same yardstick, so it is never swept
                yield Strategy(name, bidder_name, values, source, parameters)
                return
            label = ",".join(f"{key}={parameters[key]}" for key in swept)
            full_name = f"{name}[{label}]" if label else name
            yield Strategy(full_name, bidder_name, values, source, parameters)

    def bidder(self, name: str) -> tuple[Any, dict[str, list[Any]]]:
        """A bidder, and the values of each of its parameters."""
        table = dict(self.tables.get(name, {}))
        use = table.pop("use", None)
        taken = name in registry.BUILT_IN or name in PAPER_STRATEGIES
        if taken and (use not in (None, name) or name in self.objects):
            raise InputError(f"bidders.{name}: that name is taken by a built-in; choose another")
        source = self._source(name, str(use or name))
        _check_form(name, source)
        options = {
            key: value if isinstance(value, list) else [value] for key, value in table.items()
        }
        if (size := math.prod(map(len, options.values()))) > limits.STRATEGIES:
            raise InputError(
                f"bidders.{name}: a sweep of {size:,} is over the limit of {limits.STRATEGIES}"
            )
        if problems := list(_parameter_problems(name, source, options)):
            raise InputError(*problems)
        return source, options

    def _source(self, name: str, wanted: str) -> Any:
        if wanted in self.objects:
            return self.objects[wanted]
        if wanted != name and (":" in wanted or "." in wanted):
            return registry.import_object(wanted)
        if (source := registry.find(wanted)) is not None:
            return source
        own = [key for key, table in self.tables.items() if "use" in table and key != name]
        choices = [*PAPER_STRATEGIES, LOGGED, *registry.known_names(), *self.objects, *own]
        if wanted in PAPER_STRATEGIES:
            raise InputError(f"{wanted!r} is a strategy; its bidder is mirror_descent")
        raise InputError(f"unknown strategy or bidder {wanted!r}; {suggest(wanted, choices)}")


def _check_form(name: str, source: Any) -> None:
    kind = source if isinstance(source, type) else type(source)
    if not (issubclass(kind, AuctionBidder | TickBidder) or is_agent(source)):
        raise InputError(
            f"bidder {name!r}: expected an AuctionBidder, a TickBidder or an AuctionNet agent; "
            f"got {kind.__name__}"
        )
    if inspect.isabstract(kind):
        lacking = ", ".join(sorted(getattr(kind, "__abstractmethods__", ())))
        raise InputError(f"bidder {name!r} must define {lacking}")
    declared = () if is_agent(source) else source.feedback
    if isinstance(declared, str):
        raise InputError(f"bidder {name!r}: feedback must be a tuple, such as ({declared!r},)")
    for word in declared:
        if word not in FEEDBACK:
            raise InputError(
                f"bidder {name!r}: unknown feedback {word!r}; {suggest(word, FEEDBACK)}"
            )


def _parameter_problems(name: str, source: Any, options: dict[str, list[Any]]) -> Iterator[str]:
    if not isinstance(source, type):
        if options:
            yield f"bidders.{name}: an object takes no parameters; pass its class to set them"
        return
    accepted = inspect.signature(source).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    hints = (
        get_type_hints(source, include_extras=True) if source in registry.BUILT_IN.values() else {}
    )
    for key, values in options.items():
        where = f"bidders.{name}.{key}"
        if key not in accepted and not takes_any:
            yield f"{where}: unknown key; {suggest(key, accepted)}"
        elif not values or len({repr(value) for value in values}) < len(values):
            yield f"{where}: a sweep needs at least one value, and none twice; got {values}"
        elif key in hints:
            checker = TypeAdapter(hints[key], config=ConfigDict(strict=True, allow_inf_nan=False))
            for value in values:
                try:
                    checker.validate_python(value)
                except ValidationError as error:
                    yield from describe(error, where)
    given = {*options, *(("budget", "cpa", "category") if is_agent(source) else ())}
    for key, p in accepted.items():
        if (
            p.default is p.empty
            and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
            and key not in given
        ):
            yield f"bidders.{name}.{key}: this parameter has no default, so it must be set"
