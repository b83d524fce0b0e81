"""`python -m mpmap` is the `mpmap` command."""

import sys

from mpmap.cli.main import main

sys.exit(main())
