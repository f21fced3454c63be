"""All that no trigger waits for. It is given messages and nothing else, and gives messages back."""
