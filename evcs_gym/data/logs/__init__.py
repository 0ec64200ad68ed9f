"""Reading a charging log: its columns, times, units and prices."""
