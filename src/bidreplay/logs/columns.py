"""Which columns a run reads, and which of a log's columns they are."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from bidreplay import limits
from bidreplay.errors import InputError, abridge
from bidreplay.logs import guesses
from bidreplay.method.truth import SOURCE_COLUMN
from bidreplay.settings.config import LOG_COLUMNS, LOWER_PRICES, Config

FIELD, FEATURE = "field:", "feature:"
IDENTITY = "identity:"  # a column that is read only to tell repeated rows from others
SPARE_TIME = "spare_time"  # a column that is read only to see whether the rows are in its order


def plain_name(name: str) -> str:
    """Headers match whatever their case, and with spaces or hyphens for underscores."""
    return re.sub(r"[\s_-]+", "_", name.strip().strip("\ufeff\"'").strip()).casefold()


@dataclass(frozen=True)
class Wanted:
    """A column that the run would read. Its role is our name for it."""

    role: str
    name: str
    required: bool
    remedy: str = ""


def wanted_columns(
    config: Config, names: Mapping[str, str], required: Iterable[str]
) -> list[Wanted]:
    """`names` are a format's own names for the roles that it has, and `required` its needs."""
    mapped = config.log.columns
    needs = dict.fromkeys(["campaign", *required], "")
    unread = set()
    for role in ("budget", "target_cpa"):
        if config.campaigns.sets(role):
            unread.add(role)
        elif role == "budget" and not config.campaigns.paths:
            needs[role] = "or set campaigns.budget, campaigns.budget_share or campaigns.paths"
    if config.model.features:
        unread.add("pcvr")
        needs["conversion"] = "which the model learns from"
    else:
        needs["pcvr"] = "or set model.features to fit one"
    if config.auction.rule == "ecpm":
        needs["pctr"] = 'which auction.rule = "ecpm" needs'
    else:
        unread.add("pctr")
    slots = len(config.auction.slots)
    unread.update(LOWER_PRICES[slots if slots > 1 else 0 :])
    if not config.is_live:
        unread.update(("auction_id", "outside_price"))
        needs |= {r: "which auction.slots needs" for r in LOWER_PRICES[: slots - 1] if r in names}
    elif "auction_id" in names:
        needs["auction_id"] = (
            "which a rollout needs, to tell which campaigns' rows met in one auction"
        )
    if config.replays_logged_bids:
        needs["bid"] = "which the strategy `logged` bids"
    for section in ("calibration", "evaluation"):
        if truth := getattr(config, section).truth:
            needs[SOURCE_COLUMN[truth]] = f'which {section}.truth = "{truth}" needs'
    if config.calibration.truth and "true_cvr" not in needs:
        unread.add("true_cvr")

    claimed = {plain_name(name) for name in mapped.values()}
    wanted = []
    for role in dict.fromkeys([*names, "period", *needs, *mapped]):
        name = mapped.get(role, names.get(role, role))
        in_own_table = role in ("budget", "target_cpa") and bool(config.campaigns.paths)
        insisted = role in needs or (bool(mapped.get(role)) and not in_own_table)
        free = role in mapped or plain_name(name) not in claimed
        if role not in unread and (insisted or (name and free)):
            wanted.append(Wanted(role, name or role, insisted, needs.get(role, "")))
    wanted += [
        Wanted(FIELD + n, n, True, "named in calibration.fields") for n in config.calibration.fields
    ]
    wanted += [
        Wanted(FEATURE + n, n, True, "named in model.features") for n in config.model.features
    ]
    return wanted


def match_columns(header: Sequence[str], wanted: Iterable[Wanted], source: str) -> dict[str, int]:
    """The position in `header` of each wanted column that is there."""
    if len(header) > limits.COLUMNS:
        raise InputError(
            f"{source}: {len(header):,} columns is over the limit of {limits.COLUMNS:,}"
        )
    plain = [plain_name(name) for name in header]
    positions = {}
    for column in wanted:
        if plain.count(name := plain_name(column.name)) > 1:
            raise InputError(
                f"{source}: more than one column is called {column.name!r}; rename one"
            )
        if name in plain:
            positions[column.role] = plain.index(name)
    return positions


def describe_missing(
    source: str, missing: Sequence[Wanted], header: Sequence[str], used: Iterable[int]
) -> list[str]:
    problems = []
    for column in missing:
        ours = (
            f" (for {column.role})"
            if column.role in LOG_COLUMNS and column.name != column.role
            else ""
        )
        remedy = f", {column.remedy}" if column.remedy else ""
        how = f"; name it in log.columns.{column.role}" if column.role in LOG_COLUMNS else ""
        if remedy.startswith(", or"):
            how, remedy = how + remedy, ""
        problems.append(f"{source}: no column {column.name!r}{ours}{remedy}{how}")
    spare = [name for position, name in enumerate(header) if position not in set(used)]
    summary = f"{source} has the columns: {abridge([name[:40] for name in header], 30)}"
    if "advertisernumber" in map(plain_name, spare):
        summary += '. That is AuctionNet\'s layout: set log.format = "auctionnet"'
    elif guessed := guesses.mapping([column.role for column in missing], spare, header):
        summary += (
            f". If the guess is right, put this under [log]: columns = {guesses.as_toml(guessed)}"
        )
    return [*problems, summary]
