"""Summaries and plots. Only the plot modules import matplotlib."""
