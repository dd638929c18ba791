"""A stand-in for a bidding service and its exchange."""

import numpy as np


def play(bidder, auctions, rows, first_price=False, each=lambda row: {}):
    """Bids on these rows one at a time, reports each outcome at once, and returns the bids."""
    bids = []
    for row in rows:
        bids.append(bidder.bid(float(auctions["pcvr"][row]), **each(row)))
        report(bidder, auctions, row, bids[-1], first_price)
    return np.array(bids)


def report(bidder, auctions, row, bid, first_price=False, **more):
    price = float(auctions["price"][row])
    won = bid > 0 and bid >= price
    paid = (bid if first_price else price) if won else 0.0
    bidder.observe(won, paid, price, converted=auctions["true_cvr"][row] == 1, **more)


def main(folder, first_row, first_price):
    """Restores each saved bidder in a folder, and writes its bids on the rest of the auctions."""
    import bidreplay

    auctions = dict(np.load(folder / "auctions.npz"))
    for file in folder.glob("*.bidder"):
        bidder = bidreplay.restore_bidder(file.read_bytes(), allow_pickle=file.stem == "mine")
        rows = range(first_row, len(auctions["pcvr"]))
        np.save(file.with_suffix(".npy"), play(bidder, auctions, rows, first_price))
