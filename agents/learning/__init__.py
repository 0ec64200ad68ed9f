"""Training pricing policies with Stable-Baselines3."""
