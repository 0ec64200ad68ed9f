"""PV and storage behind a station's meter: what they earn in the simulator, and the sizes that earn the most."""
