"""Who runs a function's body, and when. It works with any back end."""
