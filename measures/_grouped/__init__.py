"""Each measure on many disjoint groups of trains, in one compiled call."""
