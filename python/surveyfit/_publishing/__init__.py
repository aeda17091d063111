"""A paper's tables, each put together from several analyses."""
