"""The one loop: its trip, its state, when it stops, and derivatives of its solution."""
