"""The outputs: what takes a trigger to a device, a broker or the user's own code."""
