"""``python -m sbcpn_xp demo`` and ``python -m sbcpn_xp check``."""

import sys

from ._cli import main

if __name__ == "__main__":
    sys.exit(main())
