"""Scenarios × algorithms × seeds, scored against the best possible policy."""
