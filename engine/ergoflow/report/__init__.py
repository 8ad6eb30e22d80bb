"""Words, tables and figures of results, for the terminal, for pandas and for the report's page."""
