"""Apart from `peers.py`, since a spawned process cannot import a package's `__main__`."""

import sys

from benchmarks.speed.peers import main

sys.exit(main())
