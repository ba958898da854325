"""Estimates and inference as labelled pandas objects."""
