"""Traces, floods and plans. Only the command's tables and plots need the `cli` extra."""

from ._plan_file import read_plan
from ._reading.trace import read_trace
from ._requests import InputError, Request
from ._workload import FLOOD_KINDS, FLOOD_TENANT, flooded

__all__ = ["FLOOD_KINDS", "FLOOD_TENANT", "InputError", "Request", "flooded", "read_plan", "read_trace"]
