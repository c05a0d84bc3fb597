"""Keeps a search that follows the usual value true to the expected one."""
