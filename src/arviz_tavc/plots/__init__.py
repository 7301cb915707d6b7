"""Plots in matplotlib, which is imported when one is drawn."""
