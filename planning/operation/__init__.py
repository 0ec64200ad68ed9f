"""A plan in running operation: its drivers, its service and its electric load, from the simulator."""
