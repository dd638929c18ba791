"""Guessing which of a log's columns are ours, and saying what each was taken for."""

from collections.abc import Callable, Collection
from datetime import date
from typing import NamedTuple

from bidreplay.faults import FaultKind
from bidreplay.identifiers import as_day
from bidreplay.logs import guesses, quality
from bidreplay.logs.columns import WATCHED, loose_name, split_role
from bidreplay.logs.rows import leaks
from bidreplay.logs.schema.inspection import LogSchema
from bidreplay.logs.schema.roles import unread_names
from bidreplay.logs.schema.unread import KINDS, lookalikes
from bidreplay.logs.units import FAR_APART
from bidreplay.pipeline.check.proposal import Proposal
from bidreplay.pipeline.stages.scan import ScannedLog
from bidreplay.settings.columns import LOG_COLUMNS, PCVR, REQUEST_ID, WEIGHTS
from bidreplay.settings.toml_text import as_toml

_BUDGET_SHARE = 0.25
_OF_A_WIN = ("price", "bid", "won")
_OUTCOME_ROLES = {"conversion", "conversion_time", "conversion_value", "true_cvr"}
_JOIN_KEYS = (REQUEST_ID, *LOG_COLUMNS[REQUEST_ID].also_read_as, "event_id", "id")
# What a column that does not fit its role may be instead.
_OR_ELSE = {"weight": "sample_rate", "sample_rate": "weight", "won": "eligible"}
_LIKELY_YEARS = range(2000, date.today().year + 2)
_JOIN = """\
The log has no conversions. If they are in files of their own, join them under [log]:

columns.request_id = {key}
conversions.paths = ["PATH/TO/CONVERSIONS"]"""


class ColumnUse(NamedTuple):
    """One column of the log, and what the proposed config makes of it."""

    name: str
    role: str  # or "unread"
    note: str


class ColumnGuesser:
    """Guesses columns by their names, and tries the next choice where the rows refute one."""

    def __init__(self, proposal: Proposal) -> None:
        self._proposal = proposal
        self._choices: dict[str, list[str]] = {}  # by role; the first is the current guess
        self._refuted: set[tuple[str, str]] = set()
        self._needs_price = False  # bids and wins can stand in for it

    def guess(self, schema: LogSchema, campaign_columns: Collection[str]) -> None:
        """`campaign_columns` are the columns of `campaigns.paths`."""
        proposal, source = self._proposal, schema.sources[0]
        settings = proposal.given.log
        if settings.format in ("auctionnet", "ipinyou"):
            return
        if "advertiserNumber" in source.header:
            proposal.guess("log.format", "auctionnet", "it has AuctionNet's columns")
            return

        taken = {*settings.ignore, *settings.columns.values(), *LOG_COLUMNS}
        names = [name for name in (*unread_names(source), *source.folders) if name not in taken]
        campaigns = proposal.given.campaigns
        settled = ["target_cpa"] if campaigns.sets("target_cpa") else []
        if campaigns.target_roas or "target_roas" in campaign_columns:
            settled.append("target_roas")
        settled += [role for role in settings.columns if role not in schema.missing]
        present = [*source.header, *settled, *(source.roles - set(schema.missing))]
        for role, choices in guesses.candidates(schema.missing, names, present).items():
            self._choose(role, choices)
        self._needs_price = not {"bid", "won"} <= {*source.roles, *self._choices}
        chosen = {choices[0] for choices in self._choices.values()}
        has_outcomes = not _OUTCOME_ROLES.isdisjoint({*source.roles, *self._choices})
        if has_outcomes and not (settings.predictions or proposal.given.truths_from_pcvr):
            of_any_file = {name.strip() for one in schema.sources for name in unread_names(one)}
            self._guess_models(sorted(of_any_file - taken - chosen - {*settings.features}))

        if "budget" in schema.missing and "budget" not in self._choices:
            proposal.guess(
                "campaigns.budget_share",
                _BUDGET_SHARE,
                "the log has no budgets",
                f"the log has no budgets, so each campaign gets {_BUDGET_SHARE:.0%} of what its "
                "auctions would cost. Your own bids were made for other budgets, so `logged` can't "
                "be the incumbent. To compare with them, replace campaigns.budget_share with "
                'campaigns.paths = ["budgets.csv"], a table of campaign, budget and target_cpa',
            )
        has_labels = not self._choices.keys().isdisjoint(
            {"conversion", "conversion_time", "conversion_value"}
        )
        if "conversion" in schema.missing and not has_labels:
            ids = {loose_name(name): name.strip() for name in source.header}
            key = next(
                (ids[name] for name in map(loose_name, _JOIN_KEYS) if name in ids), "REQUEST_ID"
            )
            proposal.footnote = _JOIN.format(key=as_toml(key))

    def _guess_models(self, unread: list[str]) -> None:
        models = {guesses.model_name(column): column for column in reversed(unread)}
        for name, column in models.items():
            if name and name != PCVR:
                self._proposal.guess(
                    f"log.predictions.{name}", column, "another prediction model, by its name"
                )

    def revise(self, scanned: ScannedLog) -> None:
        """Drop guesses that most rows refute."""
        notes, episodes = scanned.statistics.notes, scanned.statistics.episodes
        for role in self._misfits(scanned) & self._choices.keys():
            self._refute(role)
        self._revise_time(scanned)
        if scanned.plan.conventions.price_is_payment and not self._is_given("price"):
            self._try_unread("price", scanned, among=guesses.is_least_bid_to_win)
        for column in scanned.plan.request.bidders_columns:
            key = f"log.predictions.{split_role(column.role)[1]}"
            has_faults = any(cause.role == column.role for cause in notes.bad_rows)
            if has_faults or any(leaks.problems(notes.counts, [column])):
                self._proposal.withdraw(key)  # if it was a guess
        # One budget goes with one campaign, so a column within which it changes is too coarse.
        changes = (episodes["budget_low"] < episodes["budget_high"]).mean() > 0.5
        changes = changes and "budget" not in scanned.table.rows  # a history says that it does
        if (changes or scanned.table.matches_no_campaign) and self._has_other_choices("campaign"):
            self._refute("campaign")

    def _misfits(self, scanned: ScannedLog) -> set[str]:
        """Return the roles whose columns have many cells that do not fit."""
        notes, roles = scanned.statistics.notes, set[str]()
        counts, ratio = notes.counts, quality.bids_over_prices(notes.counts)
        for cause, count in notes.bad_rows.items():
            if cause.kind is FaultKind.CONTRADICTION:
                # A bid is at or above the price on a win, once both are in one unit.
                if count > counts["wins"] / 4 and 1 / FAR_APART <= ratio <= FAR_APART:
                    roles.update([role for role in _OF_A_WIN if self._has_other_choices(role)][:1])
            elif count > counts["read"] / 4 and cause.kind.refutes_a_guess:
                is_censored = cause.role == "price" and cause.kind is not FaultKind.INVALID
                if not is_censored:
                    roles.add(cause.role)
        return roles

    def _has_other_choices(self, role: str) -> bool:
        return len(self._choices.get(role, ())) > 1

    def _is_given(self, role: str) -> bool:
        return role in self._proposal.given.log.columns

    def _revise_time(self, scanned: ScannedLog) -> None:
        """Doubt times that put the log in an unlikely year, as a time of day or a duration does."""
        days = filter(None, map(as_day, scanned.statistics.episodes["period"].unique()))
        unlikely = sorted(day for day in days if day.year not in _LIKELY_YEARS)
        self._proposal.questions.pop("log.time", None)
        if "period" in scanned.plan.roles or not unlikely:
            return
        if self._has_other_choices("time"):
            self._refute("time")
        elif self._is_given("period") or not self._try_unread("period", scanned):
            self._proposal.questions["log.time"] = (
                f"column {scanned.scan.sources[0].column_name('time')} puts rows on {unlikely[0]}. "
                "That is fine if it counts seconds from the log's start. If not, name the time in "
                "log.columns.time, or the date in log.columns.period"
            )

    def _try_unread(
        self, role: str, scanned: ScannedLog, among: Callable[[str], bool] = bool
    ) -> bool:
        """Guess a column that is still unread for the role, and return whether there was one."""
        source, ignored = scanned.scan.sources[0], self._proposal.given.log.ignore
        names = [
            name
            for name in filter(among, unread_names(source))
            if name not in ignored and (role, name.strip()) not in self._refuted
        ]
        if choices := guesses.candidates([role], names, source.header).get(role):
            self._choose(role, choices)
        return bool(choices)

    def _refute(self, role: str) -> None:
        name, *others = self._choices.pop(role)
        self._refuted.add((role, name))
        is_needed = (
            self._needs_price if role == "price" else not LOG_COLUMNS[role].suggest_if_unread
        )
        if is_needed and not others:
            return  # the run can't do without it, so its faults are for the user to see
        for key in ("columns", "scale"):
            self._proposal.withdraw(f"log.{key}.{role}")
        if others:
            self._choose(role, others)
        elif role in _OR_ELSE and (_OR_ELSE[role], name) not in self._refuted:
            self._choose(_OR_ELSE[role], [name])

    def _choose(self, role: str, choices: list[str]) -> None:
        proposal, (name, *others) = self._proposal, choices
        self._choices[role], reason, question = choices, "by its name", None
        if others:
            reason = f"or {' or '.join(map(as_toml, others))}"
            question = (
                f"{' or '.join(choices)} could be {role}. The config takes {name}; to change that, "
                f"set log.columns.{role}"
            )
        elif role in WEIGHTS:
            question = (
                f"is {name} {LOG_COLUMNS[role].meaning}? It must hold for each row, so it is 1 on "
                f'rows that are always logged. If not, set log.columns.{role} = ""'
            )
        proposal.guess(f"log.columns.{role}", name, reason, question)
        unit = guesses.unit_in_name(name)
        if unit != 1 and LOG_COLUMNS[role].is_money and role not in proposal.given.log.scale:
            proposal.guess(f"log.scale.{role}", unit, "by the column's name")


def column_uses(schema: LogSchema, proposal: Proposal) -> list[ColumnUse]:
    config, uses = proposal.config, {}
    suspicious = lookalikes(schema.sources, config)
    for source in {source.header: source for source in schema.sources}.values():
        roles = {
            at: role
            for role, at in reversed(source.positions.items())
            if not role.startswith(WATCHED)
        }
        for at, name in enumerate(map(str.strip, source.header)):
            if (role := roles.get(at)) is None:
                note = f"it looks like {KINDS[suspicious[name]]}" if name in suspicious else ""
                uses[name] = ColumnUse(name, "unread", note)
                continue
            notes = ["a guess"] if proposal.has_guessed(f"log.columns.{role}") else []
            notes += [f"times {config.log.scale[role]:g}"] if role in config.log.scale else []
            uses[name] = ColumnUse(name, role.partition(":")[0], ", ".join(notes))
    return list(uses.values())
