"""Unread columns that may change what a row means, such as a sample rate or a currency."""

from collections.abc import Iterator, Sequence

from bidreplay.errors import abridge
from bidreplay.logs import guesses
from bidreplay.logs.columns import loose_name
from bidreplay.logs.schema.roles import unread_names
from bidreplay.logs.sources import Source
from bidreplay.settings.columns import LOG_COLUMNS, TARGETS
from bidreplay.settings.config import Config
from bidreplay.settings.toml_text import as_toml

KINDS = {
    "weight": "a sampling weight",
    "sample_rate": "a sample rate",
    "participation": "a throttle's chance of bidding",
    "auction_type": "an auction type",
    "currency": "a currency",
    "target_cpa": "a target",
    "target_roas": "a target ROAS",
    "price": "a price",
    "eligible": "a status or a schedule",
    "exploration": "a factor of exploration",
    "max_bid": "a cap on bids",
    "max_cpc": "a cap on bids for a click",
    "frequency_cap": "a frequency cap",
    "user": "a user",
    "ad_group": "an ad group",
    "budget_type": "a type of budget",
    "flight_start": "the start of a flight",
    "flight_end": "the end of a flight",
}


def lookalikes(sources: Sequence[Source], config: Config) -> dict[str, str]:
    """Return the role that each suspicious unread column looks like, by the column's name."""
    settings = config.log
    # The config has chosen not to read these.
    settled = {*LOG_COLUMNS, *settings.columns.values(), *settings.ignore}
    for mapped in settings.columns:
        settled.update(LOG_COLUMNS[mapped].also_read_as)
    settled = set(map(loose_name, settled))

    found = {}
    for source in {source.header: source for source in sources}.values():
        for name in (*unread_names(source), *source.folders):
            if loose_name(name) not in settled and (role := guesses.meaningful_role(name)):
                found[name.strip()] = role
    return found


def describe_lookalikes(sources: Sequence[Source], config: Config) -> Iterator[str]:
    if found := lookalikes(sources, config):
        described = [f"{name} looks like {KINDS[role]}" for name, role in found.items()]
        name, role = next(iter(found.items()))
        yield (
            f"the run does not read some columns that may change what a row means: "
            f"{abridge(described, 20)}. To read one, name it in log.columns, as in "
            f"{as_toml({role: name})}. List those that do not matter in log.ignore"
        )


def missed_target(source: Source, config: Config) -> list[str]:
    """Refuse an unread column that looks like a target, which bidders would miss."""
    is_mapped = any(role in config.log.columns for role in TARGETS)
    if is_mapped or config.campaigns.sets("target_cpa") or config.campaigns.paths:
        return []
    names = [name for name in unread_names(source) if name not in config.log.ignore]
    guessed = guesses.guess_columns([], names, source.header)
    return [
        f"{source.name}: no column {role!r}, but {guessed[role]!r} looks like one; set "
        f'log.columns.{role} to that, or to "" to run on budgets alone'
        for role in TARGETS
        if role in guessed
    ]


def overruled_targets(sources: Sequence[Source], config: Config) -> Iterator[str]:
    """Warn if the config gives every campaign one kind of target, and the log has the other."""
    if not config.campaigns.sets("target_cpa"):
        return
    role, buys = "target_roas", "conversions"
    if config.campaigns.target_roas:
        role, buys = "target_cpa", "revenue"
    name = config.log.columns.get(role, role)
    if name and loose_name(name) in map(loose_name, sources[0].header):
        yield (
            f"column {name} is not read: the target under [campaigns] takes its place, so every "
            f'campaign buys {buys}. To confirm it, set log.columns.{role} = ""'
        )
