"""Words, tables and figures of results: for the terminal, for pandas and for the report's page.

The numbers come from `analysis/` and the advice from `planning/`. terminal.py serves the
terminal, summary.py pandas, and page.py writes the page. All take their warnings from cautions.py.
"""
