"""From files of any supported format to a stream of events. `trace.py` is the way in."""
