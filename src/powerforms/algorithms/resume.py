def plan_from(*a): pass
