"""The samples table: reading it, and drafting one."""
