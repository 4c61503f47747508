"""Reading testbed and problem files into checked values."""
