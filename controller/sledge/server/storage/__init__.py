"""What the server stores in SQLite: requests, slice statuses, events and decisions."""
