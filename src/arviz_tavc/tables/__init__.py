"""Tables for people to read; the only place that knows ArviZ's formatting."""
