from sparkbpa.cli import main

raise SystemExit(main())
