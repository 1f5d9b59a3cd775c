"""``python -m lossmap``."""

from lossmap.cli import main

raise SystemExit(main())
