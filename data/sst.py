"""The Mediterranean sea temperatures, which are not ours to bundle: finding and fetching them."""

import os
from pathlib import Path

import pandas as pd
import pooch

from gibbsmith.core.errors import InputError

FILE_NAME = "sst.dat"
URL = (
    "https://raw.githubusercontent.com/imitelis/Estadistica_Bayesiana_con_R_y_Python/"
    "1a24491f34110601475eaa853c2604afc75bf2ad/sst.dat"
)
SHA256 = "a8acfb9da33f278355d87c7232c0c2290a89352f6cfd154a8583ce1670d49de9"


def cache_folder() -> Path:
    """The user's cache, where the operating system keeps such things."""
    return Path(pooch.os_cache("gibbsmith"))


def find() -> Path | None:
    """The file in ``GIBBSMITH_DATA``, or else in the cache, or None."""
    own = os.environ.get("GIBBSMITH_DATA")
    folders = [Path(own).expanduser(), cache_folder()] if own else [cache_folder()]
    return next((f / FILE_NAME for f in folders if (f / FILE_NAME).is_file()), None)


def read(*, download: bool) -> pd.DataFrame:
    """Read the pinned file, and no other file of that name."""
    path = find()
    if download and path in (None, cache_folder() / FILE_NAME):
        path = _fetch()
    if path is None:
        raise InputError(
            "The sea temperatures are not bundled. Call gs.data.load('sst', download=True) once, "
            f"or set GIBBSMITH_DATA to a folder that holds {FILE_NAME}."
        )
    if pooch.file_hash(str(path)) != SHA256:
        raise InputError(
            f"{path} is not the published {FILE_NAME}: its SHA-256 differs. Remove it and call "
            "gs.data.load('sst', download=True), or read it as your own with gs.read_table."
        )
    return pd.read_csv(path, sep=r"\s+")


def _fetch() -> Path:
    """Download into the cache unless a sound copy is there. A bad download is never kept."""
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        return Path(pooch.retrieve(URL, f"sha256:{SHA256}", fname=FILE_NAME, path=cache_folder()))
    except OSError as error:
        raise InputError(
            f"Could not download {URL} into {cache_folder()} ({error}). Try again, or save the "
            "file yourself and set GIBBSMITH_DATA to its folder."
        ) from error
    except ValueError as error:
        raise InputError(
            f"The file at {URL} does not have the expected SHA-256, so it was discarded. "
            "A proxy or a sign-in page may have replaced it."
        ) from error
    finally:
        logger.setLevel(level)
