import sys

from sa_control.app.cli.main import main

sys.exit(main())
