"""What every layer uses: settings, statuses, and the dealings with JAX and XLA."""
