"""Repeat the paper's simulations, print the tables of docs/validation.md, and draw its figures.

Finished runs are kept under --work, so the script can be stopped and started again. Empty it when the code changes.
"""

import argparse
from pathlib import Path

import full_size
import map_domain
import time_domain
from runs import print_table

STUDIES = {
    "baselines": map_domain.baseline_length,
    "resolution": map_domain.resolution_and_mask,
    "slopes": map_domain.pixel_model,
    "split": map_domain.split_mode,
    "spectra": time_domain.spectra,
    "gaps": time_domain.gaps,
    "rehearsal": full_size.rehearsal,
    "guess": full_size.first_guess,
    "full-long": full_size.long_baselines,
    "full-short": full_size.short_baselines,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--work", type=Path, default=Path("validation"), help="where the runs are kept")
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[2] / "docs" / "figures")
    parser.add_argument("--ranks", type=int, default=2)
    options = parser.parse_args()
    options.figures.mkdir(parents=True, exist_ok=True)
    for name in options.studies:
        print_table(name, STUDIES[name](options))
