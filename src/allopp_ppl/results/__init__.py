"""Draws turned into summaries, files, plots and the report."""
