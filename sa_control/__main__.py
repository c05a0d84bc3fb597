import sys

from sa_control.cli.main import main

sys.exit(main())
