"""The floor: a fresh Spark process that only hands the episodes to an empty pandas UDF."""

import sys

import pandas as pd

from bidreplay import spark_session


def hand_over(path: str, periods: list[int], settings: dict[str, str]) -> None:
    def nothing(episode: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({"rows": [len(episode)]})

    # The job lifts this limit, so the floor has the same help.
    spark = spark_session(settings | {"spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1)})
    log = spark.read.parquet(path)
    log = log.drop(*(name for name in log.columns if name.startswith("unused")))
    log = log.where(log["period"].isin(periods))
    log.groupBy("campaign", "period").applyInPandas(nothing, "rows long").collect()


if __name__ == "__main__":
    hand_over(sys.argv[1], [int(period) for period in sys.argv[2:]], {})
