"""Lets Spark skip partitions and row groups. It drops only what is plainly another period."""

import re
from datetime import timedelta

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bidreplay.identifiers import as_day, day_spellings
from bidreplay.logs.sources import Source


def keep_periods(
    frame: DataFrame, roles: list[str], source: Source, periods: frozenset[str] | None
) -> DataFrame:
    role = "period" if "period" in source.roles else "time"
    if not periods or role not in roles:
        return frame
    name = f"r{roles.index(role)}"
    column, kind = F.col(name), frame.schema[name].dataType
    spellings = {spelling for period in periods for spelling in day_spellings(period)}
    days = [day for day in map(as_day, periods) if day]
    if isinstance(kind, T.TimestampType | T.TimestampNTZType) and len(days) == len(periods):
        # Two days on either side allow for any pair of time zones.
        first, last = (
            F.lit(day.isoformat()).cast(kind)
            for day in (min(days) - timedelta(2), max(days) + timedelta(3))
        )
        keep = column.between(first, last)
    elif role == "time" or pa.types.is_timestamp(source.types[role]):
        return frame
    elif isinstance(kind, T.IntegralType):
        keep = column.isin([int(text) for text in spellings if re.fullmatch(r"-?\d{1,18}", text)])
    elif isinstance(kind, T.DateType):
        keep = column.isin(days)
    elif isinstance(kind, T.StringType) and source.stored == "table":
        keep = column.isin(sorted(spellings)) | ~column.rlike(r"^\d{4}-?\d\d-?\d\d$")
    else:
        return frame
    return frame.where(keep | column.isNull())
