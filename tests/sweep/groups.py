"""Which problems the sweep solves. Each holds several settings, and together they hold every pair."""

import itertools

import numpy as np

from sweep.settings import BY_NAME, SETTINGS, accepted, pairs


def groups_for(grid, seed, size):
    """Return tuples of up to `size` names. A pair stands alone if it is refused, or would mask a third setting."""
    random = np.random.default_rng(seed)
    alone = [pair for pair in pairs() if _masks(*pair) or accepted(grid, [BY_NAME[name] for name in pair])[1]]
    left = {frozenset(pair): None for pair in pairs() if pair not in alone}  # a set that keeps its order
    usable, groups = set(left), []
    while left:
        group = sorted(list(left)[random.integers(len(left))])
        while len(group) < size:
            gains = {
                name: sum(frozenset((name, member)) in left for member in group)
                for name in random.permutation(list(BY_NAME)).tolist()
                if all(frozenset((name, member)) in usable for member in group)
            }
            useful = [name for name in sorted(gains, key=gains.get, reverse=True) if gains[name]]
            fitting = (name for name in useful if not accepted(grid, [BY_NAME[each] for each in (*group, name)])[1])
            if (name := next(fitting, None)) is None:
                break
            group.append(name)
        groups.append(tuple(setting.name for setting in SETTINGS if setting.name in group))
        for pair in itertools.combinations(group, 2):
            left.pop(frozenset(pair), None)
    return groups + alone


def _masks(*names):
    """Whether one setting takes away what the other needs, or the two together leave no plan."""
    first, second = (BY_NAME[name] for name in names)
    for one, other in ((first, second), (second, first)):
        needed = other.needs[0].get("security")
        if one.option == "security" and needed and (one.value == "meshed" or one.value != needed == "best-effort"):
            return True
        if one.option == "radial" and other.option in ("max_open", "max_actions", "parallel_together"):
            return True
    return False
