"""Several biased sources that observe one process (Gu and Anderson)."""
