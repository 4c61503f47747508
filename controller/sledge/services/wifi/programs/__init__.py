"""What runs on the hosts, under Python 3.8 or later. A unit takes a copy of what it needs."""
