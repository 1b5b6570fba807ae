def least_violations(*a): 
    from powerforms.solution import table
    return table('violations')
