"""Planning of charging networks: each planner returns a Scenario."""
