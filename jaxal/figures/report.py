def write_report(results, *, pdf=False):
    return []
