"""Policies to compare with: simple rules tuned by simulation, and the exact optimum."""
