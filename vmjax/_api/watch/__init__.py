"""Histories, callbacks, progress bars and plots."""
