"""All that a trigger waits for: from a source's items to decisions, on one thread and with no sockets."""
