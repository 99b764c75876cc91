"""The policy's state as plain lists and dicts, for a pickle or a copy. Tenants and pages go by number."""

import random
from collections import OrderedDict
from typing import Any, Final

from .ghosts import Batch, Ghosts
from .policy import Policy
from .records import LOUD, Page, Tenant

# From the name in a pickle to the attribute.
_TENANT: Final = {name: name for name in ("unmarked", "phase", "clock", "drawn_from", "period", "stored")}
_TENANT["barren"] = "stores_since_proof"
_LOUDNESS: Final = ("weight", "period", "left", "stored", "quiet")


def save(policy: Policy, tenants: dict[Any, int], pages: dict[Any, int]) -> dict[str, Any]:
    rooms, loudness = policy.rooms, policy.rooms.loudness
    newcomers = []
    for side, doorway in enumerate(rooms.doorways):
        page = doorway.first
        while page is not None:
            newcomers.append((pages[page], side, page.index))
            page = page.behind
    return {
        "tenants": [
            {
                **{name: getattr(tenant, attribute) for name, attribute in _TENANT.items()},
                "pages": [pages[page] for page in tenant.all_pages()],
            }
            for tenant in tenants
        ],
        "newcomers": newcomers,
        "phases": [marking.phase for marking in rooms.proven],
        "spent": [[tenants[each] for each in (*room.unvisited, *room.spent)] for room in rooms.proven],
        "loud": [tenants[tenant] for tenant in loudness.loud],
        "candidates": [tenants[tenant] for tenant in loudness.candidates],
        "loudness": {name: getattr(loudness, name) for name in _LOUDNESS},
        "time": rooms.time,
        "targets": (rooms.capacity, [room.target for room in rooms.all]),
        "ghosts": [_save_ghosts(ghosts) for ghosts in rooms.ghosts],
    }


def of_one_room(tenants: list[dict[str, Any]], phase: int, spent: list[int]) -> dict[str, Any]:
    """The state of a policy that has only ever used the paper's algorithm."""
    unused = save(Policy(random.random), {}, {})
    return unused | {"tenants": tenants, "phases": [phase, 0], "spent": [spent, []]}


def restore(policy: Policy, state: dict[str, Any], tenants: list[Any], pages: list[Any]) -> None:
    """Fill an empty policy, whose tenants carry their settings."""
    rooms, loudness = policy.rooms, policy.rooms.loudness
    loudness.loud = [tenants[number] for number in state["loud"]]
    loudness.candidates = dict.fromkeys(tenants[number] for number in state["candidates"])
    for name, value in state["loudness"].items():
        setattr(loudness, name, value)
    for tenant in loudness.loud:
        tenant.side = LOUD

    newcomers = {number for number, _, _ in state["newcomers"]}
    for saved in state["tenants"]:
        for number in saved["pages"]:
            if number not in newcomers:
                policy.adopt(pages[number])
    for number, side, time in state["newcomers"]:
        policy.adopt(pages[number], rooms.doorways[side], time)
    for marking, phase, spent in zip(rooms.proven, state["phases"], state["spent"], strict=True):
        marking.phase, marking.spent = phase, OrderedDict.fromkeys(tenants[number] for number in spent)
    for tenant, saved in zip(tenants, state["tenants"], strict=False):  # named ones may have been added
        for name, attribute in _TENANT.items():
            setattr(tenant, attribute, saved.get(name, getattr(tenant, attribute)))
        _order_newcomers(tenant, [pages[number] for number in saved["pages"] if number in newcomers])
        policy.reconsider(tenant)

    rooms.time = state["time"]
    capacity, targets = state["targets"]
    if capacity:
        rooms.resize(capacity)
        for room, target in zip(rooms.all, targets, strict=True):
            room.target = target
    for ghosts, saved_ghosts in zip(rooms.ghosts, state["ghosts"], strict=True):
        _restore_ghosts(ghosts, *saved_ghosts)


def _order_newcomers(tenant: Tenant, pages: list[Page]) -> None:
    """They were added one doorway after the other, and a tenant may have some in each."""
    if pages:
        tenant.oldest, tenant.newest = pages[0], pages[-1]
        for older, page, younger in zip([None, *pages], pages, [*pages[1:], None], strict=False):
            page.older, page.younger = older, younger


def _save_ghosts(ghosts: Ghosts) -> tuple[int, list[Any]]:
    """In another process most hashes differ, and those ghosts simply never come back."""
    batches = [
        (batch.start, batch.end, [each if ghosts.by_hash.get(each) is batch else -1 for each in batch.hashes])
        for batch in (*ghosts.batches, ghosts.filling)
    ]
    return ghosts.evictions, batches


def _restore_ghosts(ghosts: Ghosts, evictions: int, batches: list[Any]) -> None:
    for start, end, hashes in batches:
        ghosts.batches.append(batch := Batch(ghosts, start, end))
        ghosts.returned += hashes.count(-1)
        batch.hashes = list(hashes)
        ghosts.by_hash.update((each, batch) for each in hashes if each != -1)  # nothing hashes to -1
    ghosts.evictions, ghosts.filling = evictions, ghosts.batches.pop()
    ghosts.listed = sum(len(batch.hashes) for batch in ghosts.batches)
