"""Where the engine's data comes from."""
