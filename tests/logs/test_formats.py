import numpy as np
import pandas as pd
import pytest

from bidreplay import InputError
from bidreplay.logs.formats.auctionnet import other_bids
from tests.support.reading import read

TERMS = {"campaigns.budget": 9, "campaigns.target_cpa": 9}


@pytest.mark.parametrize("name", ["1458.train.txt", "1458/train.theta.txt"])
@pytest.mark.parametrize("content", ["0\t70\t0.001\n1\t0\t2e-3\n", "0 70  0.001 x\r\n1 0 0.002 y"])
def test_ipinyou_takes_names_from_the_path_and_order_from_the_file(name, content, tmp_path):
    (tmp_path / "1458").mkdir()
    (tmp_path / name).write_text(content)
    rows = read(tmp_path / name, format="ipinyou", **TERMS)
    assert rows.iloc[:, :5].to_numpy().tolist() == [
        ["1458", "train", 0.001, 70, 0],
        ["1458", "train", 0.002, 0, 1],
    ]


@pytest.mark.parametrize("line", ["0 70", "0\t70\t\t1"])
def test_an_ipinyou_line_that_lacks_a_cell_is_named(line, tmp_path):
    (tmp_path / "1.test.txt").write_text(f"0 70 0.001\n{line}\n")
    with pytest.raises(InputError, match=r"3 cells.* in .*1.test.txt, line 2"):
        read(tmp_path / "1.test.txt", format="ipinyou", **TERMS)


def test_auctionnet_as_published(tmp_path):
    """A zip in which all numbers are floats, pvIndex restarts, and bids may be empty."""
    published = {
        "deliveryPeriodIndex": 7.0,
        "advertiserNumber": 3.0,
        "budget": 100.0,
        "CPAConstraint": 60.0,
        "timeStepIndex": [1.0, 0.0, 0.0],
        "pvIndex": [0.0, 1.0, 0.0],
        "pValue": [0.3, 0.2, 0.0],
        "pValueSigma": 0.0,
        "bid": [1.0, np.nan, 2.0],
        "isExposed": [1.0, 0.0, 1.0],
        "conversionAction": [1.0, 0.0, 0.0],
        "leastWinningCost": [0.6, 0.5, 0.4],
    }
    pd.DataFrame(published).to_csv(tmp_path / "period-7.zip", index=False)
    rows = read(tmp_path / "period-7.zip", format="auctionnet", price="least_winning_cost")
    assert set(rows["campaign"] + rows["period"]) == {"37"}
    np.testing.assert_equal(
        rows[["step", "price", "bid", "conversion"]].to_numpy(),
        [[0, 0.4, 2, 0], [0, 0.5, 0, np.nan], [1, 0.6, 1, 1]],
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_rival_price_is_the_best_bid_of_another_advertiser(seed):
    auctions, advertisers, bids = np.random.default_rng(seed).integers(
        0, [[40], [4], [6]], (3, 150)
    )
    plain = []
    for auction, advertiser in zip(auctions, advertisers, strict=True):
        others = (
            bids[(auctions == auction) & (advertisers == a)] for a in {0, 1, 2, 3} - {advertiser}
        )
        plain.append(sorted((max(bids, default=0) for bids in others), reverse=True)[:2])
    assert other_bids(auctions, advertisers, bids.astype(float), 2).tolist() == plain
