"""The files of litebird_sim's write_observations: one for each observation and rank."""
