"""Who loses an entry. Nothing here knows of values, locks or clocks."""
