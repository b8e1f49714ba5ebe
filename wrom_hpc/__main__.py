"""`python -m wrom_hpc` is `wrom`."""

import sys

from wrom_hpc.cli.main import main

sys.exit(main())
