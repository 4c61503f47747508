"""A description of an interface, its file format, and the comparison of two of them.

A description maps each item, such as a flag or an argument, to a set of facts about it. An item is
a path of words. Its file has a line for each item: `apply --epsilon: default 0.1; takes a value`.
"""

from collections import defaultdict

REQUIRED = "required"
"""The one fact that breaks a caller when it appears, and not when it goes."""


class Description(defaultdict):
    def __init__(self):
        super().__init__(set)

    def add(self, item, *facts):
        """Facts that are false are left out, so one may be written `condition and "fact"`."""
        self[item].update(filter(None, facts))

    def write(self, path):
        lines = (f"{item}: {'; '.join(sorted(self[item]))}" for item in sorted(self))
        path.write_text("".join(f"{line.removesuffix(': ')}\n" for line in lines))

    @classmethod
    def read(cls, path):
        description = cls()
        for line in path.read_text().splitlines():
            item, _, facts = line.partition(": ")
            description.add(item, *facts.split("; "))
        return description


def breaks(released, current):
    """A sentence for each way in which `current` would fail a user of `released`."""
    found = []
    for item, facts in released.items():
        if item not in current:
            found.append(f"{item} is gone")
        elif lost := facts - current[item] - {REQUIRED}:
            found.append(f"{item} had {sorted(lost)}, and now has {sorted(current[item])}")
    for item, facts in current.items():
        is_newly_required = REQUIRED in facts - released.get(item, set())
        if is_newly_required and item.rpartition(" ")[0] in released:
            found.append(f"{item} is now required")
    return found
