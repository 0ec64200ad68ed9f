"""What this package's policies share, the trained network's policy, and loading any policy by name or from a file."""
