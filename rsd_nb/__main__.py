"""Makes `python -m rsd_nb` the `rsd` command."""

from .live.cli import main

raise SystemExit(main())
