"""A cache in which every tenant has a reserve, and idle room is lent."""
