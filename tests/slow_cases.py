"""What the marker `mostly_slow` does."""

from collections import defaultdict


def mark_most_cases_slow(items):
    """A stride of seven seldom divides the length of a parameter's list, so the quick cases vary in each parameter."""
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("mostly_slow"):
            cases[item.function].append(item)
    for own in cases.values():
        for index, item in enumerate(own):
            if index % 7:
                item.add_marker("slow")
