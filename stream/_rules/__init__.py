"""Rules: from spikes to decisions, on the sample clock."""
