"""The paper's 401(k) data, which is fetched on request and not redistributed."""

import os
from pathlib import Path

import pandas as pd
lazy import pooch

from ..errors import DataError

_URL = (
    "https://github.com/VC2015/DMLonGitHub/raw/"
    "b91cbf96c01eccd73367fbd6601ecdd7aa78403b/sipp1991.dta"
)
_SHA256 = "1123d5f0abf6adae1d8e200f756d2a22b0ce0ce30cb228e69342a0098e57b4b2"


def fetch_sipp1991() -> pd.DataFrame:
    """Download the 401(k) data that the paper analyses, or read it from the local cache.

    These are 9,915 households, as used by Chernozhukov et al. (2018). The file is stored in the
    directory that the environment variable ``SRCAUSAL_DATA`` names, or else in the user's cache
    directory. Every call checks its SHA-256 hash.

    Returns
    -------
    pandas.DataFrame
        The outcome is ``net_tfa`` (net financial assets, in dollars) and the treatment is ``e401``
        (eligible for a 401(k) plan).

    Raises
    ------
    DataError
        If the download fails, or the file does not have the expected hash.
    """
    path = _get_data_directory() / "sipp1991.dta"
    # pooch would overwrite a file with another hash, which may belong to the user.
    if path.is_file() and pooch.file_hash(str(path)) != _SHA256:
        raise DataError(f"{path} does not have the expected hash. Delete it to download it again.")
    try:
        downloader = pooch.HTTPDownloader(timeout=60)
        downloaded_path = pooch.retrieve(
            _URL, _SHA256, path.name, path.parent, downloader=downloader
        )
    except (OSError, ValueError) as error:
        raise DataError(
            f"Could not download {_URL} ({error}). Fetch it another way and save it as {path}, or "
            "set SRCAUSAL_DATA to another directory."
        ) from error
    return pd.read_stata(downloaded_path)


def _get_data_directory() -> Path:
    """Return the download directory: ``SRCAUSAL_DATA``, or the platform's cache directory."""
    return Path(os.environ.get("SRCAUSAL_DATA") or pooch.os_cache("srcausal")).expanduser()
