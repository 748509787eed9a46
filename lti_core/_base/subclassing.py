"""Let subclasses use either of two names for a method."""

from collections.abc import Mapping
from typing import Any


def link_names(cls: type, aliases: Mapping[str, str]) -> None:
    """Make each alias and its name the same method of ``cls``: the one defined nearest to it.

    Both are set, so that a subclass may override either, and call either on ``super()``.
    """
    for pair in aliases.items():
        owner: Mapping[str, Any] = next(
            (vars(base) for base in cls.__mro__ if vars(base).keys() & pair), {}
        )
        defined = [name for name in pair if name in owner]
        if len(defined) == 1 and not getattr(owner[defined[0]], "__isabstractmethod__", False):
            for name in pair:
                setattr(cls, name, owner[defined[0]])
