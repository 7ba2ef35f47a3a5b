"""What a run leaves behind.

An output's *kind* is what it holds, such as hits, and its *variant* is which data: detector set, survey, part and
realisation. A *series* is the files that go by one output's name. An output's *origin* is the settings and inputs in
its header. A *record* is what a step has done, and records add up to the *summary*.

Read outputs.py, record.py and files.py; then map_files.py, timeline_outputs.py and summary.py. run_outputs.py, with
series.py, numbering.py and origin.py, keeps one run's files apart from another's. Most others each write one format.
"""
