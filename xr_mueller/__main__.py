"""``python -m xr_mueller`` is ``xr-mueller``."""

import sys

from xr_mueller._cli import main

if __name__ == "__main__":
    sys.exit(main())
