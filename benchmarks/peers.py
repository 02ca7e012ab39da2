"""Every comparison with other programs, each in a process of its own. It takes an hour."""

import subprocess
import sys
from pathlib import Path

SCRIPTS = """timing speedmapping poisson derivatives minimization cointegration replications tensors
    logistic fixed_effects models compiling layer roots nist studies startup gauntlet cutest"""

if __name__ == "__main__":
    folder = Path(__file__).parent
    failed = [
        name
        for name in SCRIPTS.split()
        if subprocess.run([sys.executable, folder / f"{name}.py"]).returncode
    ]
    sys.exit(f"Did not finish: {', '.join(failed)}" if failed else None)
