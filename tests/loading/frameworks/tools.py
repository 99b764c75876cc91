import asyncio

from ...loads import refreshing
from ..worlds import eventually


def settle():
    """Wait for the refreshes in the background."""
    eventually(lambda: not refreshing())


async def settle_async():
    await asyncio.to_thread(settle)
