"""Estimators that read the draws once, as they arrive."""
