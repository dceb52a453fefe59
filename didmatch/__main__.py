"""`python -m didmatch`."""

import sys

from didmatch._cli import main

if __name__ == "__main__":
    sys.exit(main())
