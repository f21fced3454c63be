"""Real-time spike-train synchrony."""

__version__ = "0.1.0"
