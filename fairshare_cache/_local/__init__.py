"""The mapping in this process: its table, lock, lifetimes, callbacks, pickles and recording."""
