"""From a BIDS dataset to a plan, and from results to named derivatives."""
