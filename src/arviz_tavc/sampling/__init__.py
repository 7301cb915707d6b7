"""Sampling to a target. PyMC is imported in `pymc_internals` alone, and only on use."""
