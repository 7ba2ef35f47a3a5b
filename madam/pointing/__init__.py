"""From angles or satellite attitude to pixels and polarisation weights."""
