from hhjax.cli import main

raise SystemExit(main())
