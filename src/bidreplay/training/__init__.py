"""Training a bidder on a log. It needs the extra `train`, which installs Gymnasium."""
