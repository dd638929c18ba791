"""Order values, for campaigns that buy revenue.

sizes.py       a campaign's mean order, and each auction's predicted order against it
outliers.py    limits on what a few huge orders can do to a mean
correction.py  for bidders: one campaign's correction of its predictions, from calibration
summary.py     a bounded summary of an episode's orders
tail.py        the largest orders of all campaigns, which are pooled
model.py       for scoring: the true order value, from all campaigns' orders
"""
