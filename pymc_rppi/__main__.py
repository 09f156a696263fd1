from pymc_rppi.cli import main

raise SystemExit(main())
