"""iPinYou logs with click predictions: `click price pctr`, with no header."""

import re

from bidreplay.errors import InputError
from bidreplay.logs.formats.base import Format
from bidreplay.settings.config import Config


class Ipinyou(Format):
    """The file's name gives the campaign and the period, and a click counts as a conversion."""

    has_users_columns = False
    header = ("click", "price", "pctr")

    def names(self, config: Config) -> dict[str, str]:
        if len(config.auction.slots) > 1:
            raise InputError("an iPinYou log has one price for each auction, so it has no slots")
        return {"conversion": "click", "price": "price", "pcvr": "pctr"}

    def constants(self, path: str) -> dict[str, str]:
        """Return the campaign and the period, which the file's name gives.

        >>> Ipinyou().constants("logs/1458.train.txt")
        {'campaign': '1458', 'period': 'train'}
        """
        *folders, name = path.split("/")
        parts = re.sub(r"(\.(theta|txt|tsv|csv|log|gz))+$", "", name, flags=re.I).split(".")
        if len(parts) == 2:
            return {"campaign": parts[0], "period": parts[1]}
        if len(parts) == 1 and folders:
            return {"campaign": folders[-1].removesuffix(".zip"), "period": parts[0]}
        raise InputError(f"{name}: expected a name like 1458.train.txt or 1458/train.theta.txt")
