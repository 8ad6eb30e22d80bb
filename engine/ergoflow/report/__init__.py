"""Words, tables and figures of results: for the terminal, for pandas and for the report's page.

The numbers come from `analysis/` and the advice from `planning/`. summary.py serves the terminal
and pandas, and page.py writes the page. Both take their warnings from cautions.py.
"""
