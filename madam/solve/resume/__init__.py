"""Going on where an earlier run stopped, and sharing folders with other jobs.

A *checkpoint* is CG's state. A *mark* says that one piece of work, such as a realisation, is finished. Both lie in the
*work folder* of a *job*, which is one run among those that write to the same place.

Read job.py, then done_marks.py and checkpoint.py. job_folder.py and work_folder.py name and guard the files.
"""
