"""Trigger rules: from spikes to decisions, on the sample clock."""
