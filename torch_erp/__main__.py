"""``python -m torch_erp`` is the ``torch-erp`` command."""

import sys

from torch_erp.cli import main

# Worker processes import this module again, under another name.
if __name__ == "__main__":
    sys.exit(main())
