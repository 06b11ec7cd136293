"""`python -m plant_sim` is `dilutio-plant`."""

from plant_sim.cli import main

raise SystemExit(main())
