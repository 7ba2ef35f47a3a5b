"""`python -m madam`"""

from madam.cli import main

raise SystemExit(main())
