"""`minimize_batch`."""
