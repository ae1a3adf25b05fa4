"""`python -m tailsum` is the `tailsum` command."""

import sys

from tailsum.cli import main

sys.exit(main())
