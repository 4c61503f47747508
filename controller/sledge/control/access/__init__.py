"""A user's access to what runs: logs, results and commands. None of it takes the testbed's lock."""
