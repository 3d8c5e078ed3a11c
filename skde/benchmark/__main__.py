import sys

from .command_line._commands import main

if __name__ == "__main__":
    sys.exit(main())
