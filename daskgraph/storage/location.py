"""A path or URL with its credentials, which are kept out of everything a person may see."""

import base64
import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import fsspec

from daskgraph.errors import (
    DaskGraphError,
    InputError,
    InputTypeError,
    MissingPathError,
    StorageError,
    require,
    unknown_name,
)
from daskgraph.storage.retry import IN_FLIGHT, plain_refusals

PathLike = str | os.PathLike[str]

# A password may hold any character but "@". Digits alone after the colon are a port.
_USER_INFO = re.compile(r"(?<=://)(?:[^/\s]*@|[^/\s:@\[]*:(?!\d+\b|/)[^@\n]*@)")
_QUERY = re.compile(r"(://[^\s?'\"]*)\?([^\s'\"]*)")
_IN_ARCHIVE = re.compile(r"zip://(.*?)::(.+)")
# Other protocols are never asked to make a folder, since an object store would make a bucket.
_WITH_FOLDERS = {"arrow_hdfs", "file", "ftp", "hdfs", "sftp", "smb", "webdav", "webhdfs"}
_SHORTEST_SECRET = 6  # shorter strings are settings, and blanking them would garble messages


def redact(text: str) -> str:
    """Remove the user, password and query from every URL in `text`."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", text))


def conceal(text: str, secrets: object) -> str:
    """Redact URLs, and blank every string within the lists and mappings of `secrets`."""
    text = redact(text)
    for secret in sorted(_strings(secrets), key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
        yield from value.split()[1:]  # the token in "Bearer token"
    elif isinstance(value, Mapping):
        yield from _strings(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _strings(item)


@dataclass(frozen=True)
class Location:
    """Where something is stored. Its `str` and `repr` hold no secret."""

    url: str = field(repr=False)
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def parse(cls, path: PathLike, storage_options: Mapping[str, Any] | None = None) -> "Location":
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"A path or URL is needed here, not a {type(path).__name__}.")
        if not isinstance(storage_options or {}, Mapping):
            raise InputTypeError("storage_options must be a dict, such as {'anon': True}.")
        url, options = os.fspath(path), dict(storage_options or {})
        if "://" not in url or url.startswith("file://"):
            # Absolute, because workers need not share the caller's working directory.
            return cls(os.path.abspath(Path(url.removeprefix("file://")).expanduser()))  # noqa: PTH100
        if member := _IN_ARCHIVE.fullmatch(url):
            archive = cls.parse(member[2], options.get(member[2].partition("://")[0], options))
            return archive.member(name) if (name := member[1].strip("/")) else archive
        if url.startswith(("http://", "https://")):
            require("aiohttp", "http", "Reading over HTTP")
            from daskgraph.storage import web

            url, options = _move_credentials(url, options)
            return cls(url, web.with_defaults(options))
        if url.startswith("reference://") and isinstance(options.get("fo"), str | os.PathLike):
            references = os.fspath(options["fo"])
            options["fo"] = references if "://" in references else cls.parse(references).url
        return cls(url if url.endswith("://") else url.rstrip("/"), options)

    def __str__(self) -> str:
        return redact(self.url)

    def __truediv__(self, name: str) -> "Location":
        head = self.url.removesuffix(self.archive).removesuffix("/")
        return replace(self, url=f"{head}/{name}{self.archive}") if name else self

    def member(self, name: str) -> "Location":
        """Return a file or folder in the zip file that is here."""
        options = {} if self.is_local else {self.url.partition("://")[0]: dict(self.options)}
        return Location(f"zip://{name}::{self.url}", options)

    @property
    def archive(self) -> str:
        """The end of a URL such as zip://a.nc::data.zip, from "::" on. Empty for other URLs."""
        return f"::{member[2]}" if (member := _IN_ARCHIVE.fullmatch(self.url)) else ""

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_http(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    def fsspec_options(self, asynchronous: bool) -> dict[str, Any]:
        """References, and the files that they point into, must be opened in the same way."""
        if not self.url.startswith("reference://"):
            return dict(self.options)
        remote = {**(self.options.get("remote_options") or {}), "asynchronous": asynchronous}
        return {**self.options, "asynchronous": asynchronous, "remote_options": remote}

    def resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        """Return the file system, and the path within it. It remembers no earlier listing."""
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        with self.faults("open"):
            filesystem, path = fsspec.core.url_to_fs(self.url, **self.fsspec_options(False))
        filesystem.invalidate_cache()  # fsspec shares one instance across the whole process
        return filesystem, path

    @property
    def in_flight(self) -> int:
        """How many requests to make at a time. FTP and its like share one connection."""
        return IN_FLIGHT if self.resolve()[0].async_impl else 1

    def names(self) -> list[str]:
        """List this folder. On an object store, an empty one does not exist."""
        filesystem, path = self.resolve()
        with suppress(FileNotFoundError), plain_refusals():
            return [entry.rpartition("/")[2] for entry in filesystem.ls(path, detail=False)]
        return []

    def exists(self) -> bool:
        """Whether anything is here. S3 may refuse to say that nothing is, so a listing decides."""
        filesystem, path = self.resolve()
        try:
            with plain_refusals():
                return filesystem.exists(path)
        except PermissionError:
            folder, _, name = self.url.rpartition("/")
            return name in replace(self, url=folder).names()

    def read(self) -> bytes:
        filesystem, path = self.resolve()
        try:
            with plain_refusals():
                return filesystem.cat_file(path)
        except PermissionError:
            if self.is_local or self.exists():
                raise
        raise FileNotFoundError(str(self))

    def upload(self, content: bytes, **options: Any) -> None:
        """Write a remote file, which an object store shows only once it is whole."""
        filesystem, path = self.resolve()
        if _WITH_FOLDERS.intersection(_strings(filesystem.protocol)):
            filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
        filesystem.pipe_file(path, content, **options)

    def remove(self) -> None:
        """Delete one file, if it is there."""
        filesystem, path = self.resolve()
        with suppress(FileNotFoundError), plain_refusals():
            filesystem.rm_file(path)

    def files(self, through_links: bool = True) -> dict[str, dict[str, Any]]:
        """Describe each file beneath this place, by what follows: "/a/b", or "" for itself."""
        filesystem, path = self.resolve()
        try:
            with plain_refusals():
                found = filesystem.find(path, detail=True)
        except PermissionError:
            # Finding nothing, s3fs looks just outside the prefix, where there may be no rights.
            if self.names():
                raise
            found = {}
        if isinstance(found, list):  # as adlfs answers for a file
            found = {name: filesystem.info(name) for name in found}
        if self.is_local and through_links:
            found = _through_links(found, {Path(path).resolve()})
        return {name.removeprefix(path): details for name, details in found.items()}

    def expand(self) -> list["Location"]:
        """Return what a glob matches, in natural order, or else this location alone."""
        bare = self.url if self.is_local else re.sub(r"\?.*=.*", "", _USER_INFO.sub("", self.url))
        if not glob.has_magic(bare) or (self.is_local and Path(self.url).exists()):
            return [self]
        filesystem, pattern = self.resolve()
        with self.faults("list"):
            matches = _local_matches(pattern) if self.is_local else filesystem.glob(pattern)
            paths = sorted(matches, key=natural_order)
        if not paths:
            raise self.missing()
        # Only from the first wildcard on need the URL and the path agree, as on Azure.
        folder = pattern[: re.split(r"[*?[]", pattern)[0].rfind("/") + 1]
        prefix = self.url.removesuffix(self.archive).removesuffix(pattern.removeprefix(folder))
        names = (path.removeprefix(folder).rstrip("/") for path in paths)
        return [replace(self, url=prefix + name + self.archive) for name in names]

    def missing(self) -> MissingPathError:
        """Build the error for a path with nothing at it, which says what is nearby."""
        hint = "Check the address and storage_options."
        if self.is_local:
            path = Path(self.url)
            folder = next(parent for parent in path.parents if parent.is_dir())
            names = sorted(entry.name for entry in folder.iterdir())
            wanted = path.relative_to(folder).parts[0]
            hint = f"In {folder}: {unknown_name('entry', wanted, names)}"
        return MissingPathError(f"Nothing was found at {self}. {hint}")

    def describe(self, error: BaseException) -> str:
        """Word another library's error, without the credentials that it may quote."""
        logins = [part.rstrip("@").split(":") for part in _USER_INFO.findall(self.url)]
        queries = [query for _, query in _QUERY.findall(self.url)]
        if isinstance(query := self.options.get("params"), str):
            queries += [value for _, value in parse_qsl(query)]
        return conceal(f"{type(error).__name__}: {error}", [self.options, logins, queries])

    @contextmanager
    def faults(self, action: str, fix: str = "") -> Iterator[None]:
        """Turn any failure into a StorageError that names this location."""
        try:
            yield
        except DaskGraphError:
            raise
        except Exception as error:
            message = f"Could not {action} {self} ({self.describe(error)}). {fix}".strip()
            # A traceback would print a remote cause, credentials and all.
            raise StorageError(message) from (error if self.is_local else None)


def _through_links(files: dict[str, Any], entered: set[Path]) -> dict[str, Any]:
    """Put what is in each linked folder in place of the link, which fsspec does not enter."""
    described = {}
    for name, details in files.items():
        if not details.get("islink") or not Path(name).is_dir():
            described[name] = details
        elif (target := Path(name).resolve()) not in entered:
            inside = fsspec.filesystem("file").find(str(target), detail=True)
            for path, each in _through_links(inside, entered | {target}).items():
                described[name + path.removeprefix(target.as_posix())] = each
    return described


def _local_matches(pattern: str) -> list[str]:
    """Match through linked folders, as a shell does, and take each folder's files once."""
    paths = glob.glob(pattern, recursive=True, include_hidden=True)  # noqa: PTH207
    longest_first = sorted(map(Path, paths), key=lambda path: (len(path.parts), path), reverse=True)
    return list({(path.parent.resolve(), path.name): str(path) for path in longest_first}.values())


def _move_credentials(url: str, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Move an HTTP URL's password and query into the options.

    fsspec logs URLs, and Zarr appends each key to the URL's end, which would break a query.
    """
    try:
        parts = urlsplit(_USER_INFO.sub("", url, count=1))
    except ValueError:
        raise InputError(f"{redact(url)} is not a valid URL.") from None
    if found := _USER_INFO.match(url, url.index("://") + 3):
        user, _, password = unquote(found[0][:-1]).partition(":")
        login = base64.b64encode(f"{user}:{password}".encode()).decode()
        options["headers"] = {**options.get("headers", {}), "Authorization": f"Basic {login}"}
    if parts.query:
        given = options.get("params") or ""
        given = given if isinstance(given, str) else urlencode(given, doseq=True)
        options["params"] = f"{given}&{parts.query}".removeprefix("&")
    return f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/')}", options


def natural_order(path: str) -> list[str]:
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", path)]
