"""`python -m parsat` is the `parsat` command."""

import sys

from parsat.cli import main

sys.exit(main())
