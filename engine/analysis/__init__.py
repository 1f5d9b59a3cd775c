"""Questions asked of results and measurements."""
