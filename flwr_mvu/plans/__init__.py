"""A run's plan: its settings, the mechanism of each share, and what may still be spent."""
