"""Settings: the table of keys and the readers of parameter files.

A *key* is one parameter, and `Settings` has a field for each. An *entry* is a key's value and where it was given. A
*layer* is the entries of one source, such as a file or the command line, and later layers win. A *section* is a nested
part of a YAML file. An *idle* key is set, but has no effect in this run.

Read keys.py, then load.py and resolve.py. values.py, text.py, yaml_file.py and sections.py parse, and idle.py warns.
"""
