"""Checking the tags of an entry."""

from collections.abc import Iterable
from typing import Final

MOST_TAGS: Final = 64  # each costs work whenever its entry is stored or evicted
_MOST_READ: Final = 1_000_000  # from an iterator, which may repeat a few tags for ever


def checked_tag(tag: object) -> str:
    if not isinstance(tag, str):
        raise TypeError(f"a tag must be a string, not {tag!r}")
    return str.__str__(tag)  # a subclass could hash or compare in a way of its own


def checked_tags(tags: object) -> tuple[str, ...]:
    """Return the distinct tags."""
    if isinstance(tags, str):
        raise TypeError(f"tags must be a list of strings, not one string: write [{tags!r}]")
    if not isinstance(tags, Iterable):
        raise TypeError(f"tags must be a list of strings, not {tags!r}")
    distinct = tuple(dict.fromkeys(map(checked_tag, tags))) if type(tags) in (tuple, list) else _read(tags)
    if len(distinct) > MOST_TAGS:
        raise ValueError(f"an entry may have {MOST_TAGS} tags at most, and this one has more")
    return distinct


def _read(tags: Iterable[object]) -> tuple[str, ...]:
    """Stop as soon as there are too many."""
    distinct: dict[str, None] = {}
    for count, tag in enumerate(tags):
        if count == _MOST_READ:
            raise ValueError(
                f"tags did not end after {_MOST_READ:,} strings. Give a list of up to {MOST_TAGS}"
            )
        distinct[checked_tag(tag)] = None
        if len(distinct) > MOST_TAGS:
            break
    return tuple(distinct)
