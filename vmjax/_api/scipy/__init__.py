"""`as_scipy`."""
