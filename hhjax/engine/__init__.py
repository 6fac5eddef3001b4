"""Runs the household steps over a declared model's states and periods. Private."""
