"""Checking the tags of an entry."""

from collections.abc import Iterable
from typing import Final

MOST_TAGS: Final = 64  # each costs work whenever its entry is stored or evicted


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
    distinct = tuple(dict.fromkeys(map(checked_tag, tags)))
    if len(distinct) > MOST_TAGS:
        raise ValueError(f"an entry may have {MOST_TAGS} tags at most, and this one has {len(distinct)}")
    return distinct
