import asyncio

from ..decorator.worlds import eventually
from ..loads import refreshing


def settle():
    """Wait for the refreshes in the background."""
    eventually(lambda: not refreshing())


async def settle_async():
    await asyncio.to_thread(settle)
