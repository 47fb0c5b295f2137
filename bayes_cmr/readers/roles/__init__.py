"""The one place that gives each column its role, from what it holds and what it is called."""
