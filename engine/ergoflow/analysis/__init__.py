"""Numbers from a run's results: estimates with their errors, and limits with their bounds.

This part sees a run only through `store.results.Results`. It writes no words and draws nothing,
which `report/` does, and it gives no advice, which `planning/` does.
"""
