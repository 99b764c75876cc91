import asyncio

from fairshare_cache._decorator import background

from ..decorator.worlds import eventually


def settle():
    """Wait for the refreshes in the background."""
    eventually(lambda: not background._places.tenants)


async def settle_async():
    await asyncio.to_thread(settle)
