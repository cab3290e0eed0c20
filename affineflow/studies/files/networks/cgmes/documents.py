"""A model's XML documents, out of files, folders and archives, checked before a parser sees them."""

import hashlib
import io
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, Any
from xml.parsers import expat

from affineflow.errors import InputError
from affineflow.studies.files.networks.converted import note_on

SUFFIXES = (".zip", ".xml", ".rdf")
MAX_UNPACKED_BYTES = 2 * 2**30
MAX_FILES = 2000
# A model is often a zip of one zip for each profile.
MAX_NESTING = 3
_VERSIONS = {"/CIM-schema-cim16": "2.4.15", "/CIM100": "3.0"}
# The first word that a profile's address holds names it. Diagrams, dynamics and the like say nothing of a power flow.
_PROFILES = {
    "EquipmentBoundary": "boundary",
    "TopologyBoundary": "boundary",
    "Equipment": "EQ",
    "SteadyStateHypothesis": "SSH",
    "Topology": "TP",
    "StateVariables": "SV",
    "GeographicalLocation": "GL",
    "ShortCircuit": "SC",
}
_REQUIRED = {"EQ": "the equipment", "SSH": "the loads, setpoints and switch states"}


@dataclass
class Documents:
    """The documents that a power flow needs, each once, as files in `folder`."""

    folder: Path
    paths: list[Path] = field(default_factory=list)
    profiles: set[str] = field(default_factory=set)
    versions: dict[str, str] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    digests: set[bytes] = field(default_factory=set)
    files: int = 0
    unpacked_bytes: int = 0

    @property
    def version(self) -> str:
        return next(iter(self.versions))

    @property
    def notes(self) -> list[str]:
        return note_on(self.skipped, "These files are no part of a power flow's model, and are not read")

    def add(self, name: str, stream: IO[bytes], size: int, nesting: int = 0) -> None:
        self.files += 1
        if self.files > MAX_FILES:
            raise InputError(f"It holds more than the limit of {MAX_FILES:,} files.")
        if not name.lower().endswith(SUFFIXES):
            self.skipped.append(PurePosixPath(name).name)
            return
        self._require_room(size)
        self.unpacked_bytes += size
        # A member cannot give more than its stated size.
        content = stream.read(size)
        if name.lower().endswith(".zip"):
            self._add_archive(name, content, nesting)
        else:
            self._add_document(name, content)

    def _require_room(self, size: int) -> None:
        if self.unpacked_bytes + size > MAX_UNPACKED_BYTES:
            raise InputError(f"It unpacks to more than the limit of {MAX_UNPACKED_BYTES / 2**30:g} GB.")

    def _add_archive(self, name: str, content: bytes, nesting: int) -> None:
        if nesting == MAX_NESTING:
            raise InputError(f"{name} lies inside {MAX_NESTING} other archives: unpack them.")
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = [member for member in archive.infolist() if not member.is_dir()]
                members = [member for member in members if not _is_hidden(PurePosixPath(member.filename).parts)]
                self._require_room(sum(x.file_size for x in members if x.filename.lower().endswith(SUFFIXES)))
                for member in sorted(members, key=lambda member: member.filename):
                    with archive.open(member) as stream:
                        self.add(f"{name}/{member.filename}", stream, member.file_size, nesting + 1)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(f"{name} cannot be unpacked: {error}") from error

    def _add_document(self, name: str, content: bytes) -> None:
        namespaces, addresses = _header(name, content)
        if not addresses:
            if any("TC57" in namespace for namespace in namespaces):
                raise InputError(f"{name} is CIM, but has no header (md:FullModel) that names a CGMES profile.")
            self.skipped.append(PurePosixPath(name).name)
            return
        profile = next((profile for word, profile in _PROFILES.items() if word in " ".join(addresses)), None)
        digest = hashlib.sha256(content).digest()
        if profile is None or digest in self.digests:
            return
        version = next((known for end, known in _VERSIONS.items() if any(end in x for x in namespaces)), None)
        if version is None:
            raise InputError(f"{name} is neither CGMES 2.4.15 nor 3.0.")
        self.versions.setdefault(version, name)
        self.profiles.add(profile)
        self.digests.add(digest)
        self.paths.append(self.folder / f"{len(self.paths)}.xml")
        self.paths[-1].write_bytes(content)


def files_in(source: Path) -> list[Path]:
    """Return a file, or the CGMES files directly in a folder."""
    if not source.is_dir():
        return [source]
    files = [file for file in sorted(source.iterdir()) if file.suffix.lower() in SUFFIXES and file.is_file()]
    return [file for file in files if not _is_hidden([file.name])]


def unpacked(sources: Sequence[Path], folder: Path) -> Documents:
    documents = Documents(folder)
    for file in (file for source in sources for file in files_in(source)):
        with file.open("rb") as stream:
            documents.add(file.name, stream, file.stat().st_size)
    if not documents.paths:
        raise InputError("It holds no CGMES files.")
    if len(documents.versions) > 1:
        raise InputError(" and ".join(f"{name} is CGMES {key}" for key, name in documents.versions.items()) + ".")
    if lacking := [f"{profile} ({what})" for profile, what in _REQUIRED.items() if profile not in documents.profiles]:
        raise InputError(
            f"The model lacks the profile {' and '.join(lacking)}. "
            "Give all of its files, as a list, a folder or one zip."
        )
    return documents


def _is_hidden(parts: Sequence[str]) -> bool:
    return any(part.startswith((".", "__MACOSX")) and part not in (".", "..") for part in parts)


def _header(name: str, content: bytes) -> tuple[list[str], list[str]]:
    """Return a document's namespaces and the addresses of its profiles. Refuse one that is damaged or has a DTD."""
    namespaces: list[str] = []
    addresses: list[str] = []
    parser = expat.ParserCreate(namespace_separator=" ")

    def refuse_dtd(*_: Any) -> None:
        raise InputError(f"{name} has a DOCTYPE, which CGMES does not use and whose entities are unsafe to expand.")

    def start(tag: str, _: Any) -> None:
        parser.CharacterDataHandler = addresses.append if tag.endswith(" Model.profile") else None

    def end(tag: str) -> None:
        parser.CharacterDataHandler = None
        if tag.endswith(" FullModel"):
            parser.StartElementHandler = parser.EndElementHandler = None

    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse_dtd
    parser.StartNamespaceDeclHandler = lambda _, address: namespaces.append(address or "")
    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        parser.ParseFile(io.BytesIO(content))
    except expat.ExpatError as error:
        raise InputError(f"{name} is not well-formed XML: {error}.") from error
    return namespaces, addresses
