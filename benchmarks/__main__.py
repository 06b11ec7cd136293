"""Run the benchmarks, print each figure beside its target, and exit with 1 if one is missed."""

import argparse
import os
import pkgutil
import platform
import sys
from importlib import import_module
from pathlib import Path


def main():
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    known = [m.name for m in modules if m.name != "harness" and not m.name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}; default: all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that they run")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    missed = 0
    for name in arguments.names or known:
        print(name, flush=True)
        for figure in import_module(f"benchmarks.{name}").measure(arguments.quick):
            print(figure, flush=True)
            missed += not figure.met
    return 1 if missed and not arguments.quick else 0


if __name__ == "__main__":
    sys.exit(main())
