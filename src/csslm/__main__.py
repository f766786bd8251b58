"""``python -m csslm`` is the same as ``csslm``."""

from csslm.cli import main

if __name__ == "__main__":
    main()
