"""Outputs that can stall, each behind a bounded queue."""
