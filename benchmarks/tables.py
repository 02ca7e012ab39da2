"""The papers' tables: our figures, with the printed ones in brackets.

Usage: python benchmarks/tables.py [acx] [doornik] [lange] [munk-nielsen]
"""

import sys
import warnings

import doornik
import lange
import lepage_saucier
import munk_nielsen

import jaxfp

PAPERS = {"acx": lepage_saucier, "doornik": doornik, "lange": lange, "munk-nielsen": munk_nielsen}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxfp.ConvergenceWarning)
    if not set(sys.argv[1:]) <= set(PAPERS):
        sys.exit(__doc__)
    for paper in sys.argv[1:] or PAPERS:
        for part in PAPERS[paper].PARTS:
            try:
                part()
            except FileNotFoundError as error:
                print(f"\nSkipped. {error}")
