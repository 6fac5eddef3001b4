"""Moments and their fit to data."""
