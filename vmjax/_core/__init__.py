"""What every layer uses: settings, statuses, types and warnings."""
