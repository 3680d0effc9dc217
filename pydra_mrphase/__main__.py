"""``python -m pydra_mrphase`` is ``mrphase``."""

from pydra_mrphase.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
