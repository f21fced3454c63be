"""Commented configurations, one for each kind of rig."""
