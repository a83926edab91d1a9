"""``python -m srcausal`` estimates the effect of 401(k) eligibility in the bundled survey."""

import argparse

from . import __version__, datasets, sr_ate

_FORMULA = "nettfa ~ e401k | age + marr + fsize + male + csw0(inc, pira)"


def _main() -> None:
    parser = argparse.ArgumentParser(
        "python -m srcausal", description=f"Analyse the bundled 401(k) survey with: {_FORMULA}"
    )
    parser.add_argument("--version", action="version", version=__version__)
    parser.parse_args()
    print(sr_ate(_FORMULA, datasets.load_401k()).summary())


if __name__ == "__main__":
    _main()
