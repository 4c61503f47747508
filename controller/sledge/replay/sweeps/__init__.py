"""Play a scenario for many values of its parameters, and sum up the runs."""
