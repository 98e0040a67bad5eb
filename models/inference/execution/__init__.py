"""A fit's work as jobs, which run on threads or on a cluster, and are kept in a checkpoint."""
