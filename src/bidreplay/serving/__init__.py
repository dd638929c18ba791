"""Running a backtested bidder in a service, with no Spark and no log."""
