"""Sampling to a target precision. PyMC and nutpie are imported only when a call needs them."""
