"""`as_optax` and `scale_by_metric`."""
