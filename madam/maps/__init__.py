"""From timelines and baselines to maps (Eq. 10)."""
