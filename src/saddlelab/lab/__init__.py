"""Jobs, grids, searches and leaderboards: plain objects in, results out."""

import sys
import warnings

if "IPython" in sys.modules:
    # Optuna imports this, which would ask for notebook widgets that no bar of ours needs.
    with warnings.catch_warnings(action="ignore"):
        import tqdm.auto  # noqa: F401
