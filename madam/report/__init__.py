"""`madam report`: one self-contained HTML page from a run's summary.

The *summary* is the YAML file that a run ends with, and it names the maps and the noise file that are shown.

Read page.py. markup.py makes its HTML, figures.py and noise_figures.py its pictures. maps.py reads their maps, through
skies.py or images.py, and pictures.py has what those two have in common.
"""
