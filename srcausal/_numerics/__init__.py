"""Arrays, linear algebra, caching, threads and workers. This layer has no statistical logic."""
