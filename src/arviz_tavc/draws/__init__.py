"""Containers in: selection, labels, checks and scaling, and block access to the values."""
