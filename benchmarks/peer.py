"""The peer: one process that reads the files with Arrow and calls the array functions."""

import sys

import numpy as np
import pyarrow.dataset as ds

from bidreplay import calibrate_arrays, replay_arrays

_COLUMNS = ("pcvr", "sigma", "price", "bid")

if __name__ == "__main__":
    log, calibrations = ds.dataset(sys.argv[1]), {}
    for period in (7, 8):
        table = log.to_table(filter=ds.field("period") == period)
        columns = {name: table[name].to_numpy() for name in table.column_names}
        owners = columns["campaign"].astype(np.uint16)
        order = np.argsort(owners, kind="stable")
        for campaign, rows in enumerate(np.split(order, np.cumsum(np.bincount(owners))[:-1])):
            episode = {name: columns[name][rows] for name in _COLUMNS if name in columns}
            if period == 7:
                calibrations[campaign] = calibrate_arrays(episode, campaign=campaign)
            else:
                budget, target = (columns[name][rows[0]] for name in ("budget", "target_cpa"))
                replay_arrays(
                    episode, budget=budget, target_cpa=target, calibration=calibrations[campaign]
                )
