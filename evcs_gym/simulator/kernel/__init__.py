"""The compiled part of the simulator. `step.py` is its entry point, and `compiling.py` says how it is built."""
