"""`python -m gpt_pz` is `gpt-pz`."""

from ._cli.start import start

raise SystemExit(start())
