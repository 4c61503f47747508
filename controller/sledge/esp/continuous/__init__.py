"""O-ESP for the paper's own problem, in which any fraction of a resource can be granted."""
