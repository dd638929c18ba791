"""One declaration in the table of log columns is all that an optional column takes."""

import numpy as np
import pandas as pd
import pytest

from bidreplay import InputError, load_config
from bidreplay.logs.arrays import read_arrays
from bidreplay.logs.guesses import guess_columns
from bidreplay.settings.columns import AMOUNT, LABEL, LOG_COLUMNS, LogColumn
from tests.support import samples
from tests.support.reading import read

LOG = samples.log("a", periods=[1], rows=3)


@pytest.fixture(autouse=True)
def declared(monkeypatch):
    for column in (
        LogColumn("floor", "number", "", AMOUNT, ("bidfloor",), suggest_if_unread=True),
        LogColumn("viewed", "label", "", LABEL, empty="unknown"),
    ):
        monkeypatch.setitem(LOG_COLUMNS, column.name, column)


def test_it_is_renamed_scaled_and_carried_in_auction_order(tmp_path):
    log = LOG.assign(cents=[100, 200, 300], viewed=["yes", "", "no"])
    log[::-1].to_csv(tmp_path / "log.csv")
    settings = {"columns": {"floor": "cents"}, "scale": {"floor": 0.01}}
    arrays = read_arrays(log, load_config({"log": settings})).auctions.other
    for found in (read(tmp_path / "log.csv", **settings), pd.DataFrame(arrays)):
        np.testing.assert_equal(
            found[["floor", "viewed"]].to_numpy(), [[1, 1], [2, np.nan], [3, 0]]
        )


def test_it_is_optional_and_checked(tmp_path):
    LOG.to_csv(tmp_path / "log.csv")
    assert "floor" not in read(tmp_path / "log.csv")
    LOG.assign(floor=[1, -1, 1]).to_csv(tmp_path / "log.csv")
    with pytest.raises(InputError, match="column floor is negative: 1 row"):
        read(tmp_path / "log.csv")


def test_it_is_guessed_by_its_other_names():
    assert guess_columns([], ["bidFloor"], [*LOG, "bidFloor"]) == {"floor": "bidFloor"}


@pytest.mark.parametrize("stored_as", [object, "category"])
def test_a_null_word_is_an_unknown_user_however_it_is_stored(stored_as, tmp_path):
    log = LOG.assign(user=["a", "NULL", "none"]).astype({"user": stored_as})
    log.to_parquet(tmp_path / "log.parquet")
    assert list(read(tmp_path / "log.parquet")["user"]) == [0, -1, -1]
