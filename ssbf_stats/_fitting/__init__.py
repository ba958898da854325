"""Passes over the rows, from a design to a fitted model."""
