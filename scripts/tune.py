"""The same as `sa-control tune`."""

import sys

from sa_control.app.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["tune", *sys.argv[1:]]))
