"""What a checkpoint is for, and how one that an earlier release began is finished."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskgraph.pipeline.options import Options
from daskgraph.sources.fingerprint import FILES, UNKNOWN, VERSION, fingerprint
from daskgraph.sources.lazy_array import Source
from daskgraph.storage.envelope import FORMAT_VERSIONS
from daskgraph.storage.location import Location
from daskgraph.streaming.checkpoint import Checkpoint, read_manifest
from daskgraph.streaming.engine import Stream

_ENTRIES_OF_FORMAT_2 = ("checks", "cycles that the memory has room for")


@dataclass(frozen=True)
class Begun:
    """What the call's checkpoint, if it has one, says of the work that it holds."""

    folder: Location | None = None
    manifest: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Options, is_analysis: bool = False) -> "Begun":
        """An analysis that is given the checkpoint of its graphs works in a folder within it."""
        if options.checkpoint is None:
            return cls()
        folder = Location.parse(options.checkpoint, options.storage_options)
        if is_analysis and "graphs" in read_manifest(folder):
            folder /= "analyses"
        return cls(folder, read_manifest(folder))

    @property
    def work(self) -> dict[str, Any]:
        return self.manifest.get("covariances", {})

    @property
    def budget(self) -> int | None:
        budget = self.manifest.get("budget")
        return budget if isinstance(budget, int) else None

    def room_for_chunks(self, room: int) -> int:
        """With more memory than before, stacking and ordering keep the chunks that they made."""
        return min(room, self.manifest.get("room", room))

    @property
    def is_older(self) -> bool:
        """Pieces of formats 1 and 2 take the samples and the dimensions in their stored order."""
        return bool(self.work) and "format" not in self.work

    @property
    def is_format_1(self) -> bool:
        return self.is_older and self.manifest["format_version"] == 1

    @property
    def is_before_format_4(self) -> bool:
        """Such pieces are of a search of all pairs, and of a fit that was cut for any cleaning."""
        return bool(self.work) and self.work.get("format", 0) < 4

    @property
    def lacks_checks(self) -> bool:
        """Work that was begun without halves or a search for flaws is finished without them."""
        return self.is_older and "checks" not in self.work

    @property
    def has_older_probes(self) -> bool:
        return self.is_older and "checks" in self.work

    def most_probe_values(self, groups: int) -> int:
        """Format 2 sized its probes by the budget."""
        return self.budget // (128 * groups) if self.has_older_probes and self.budget else 2**62

    def claim(
        self, stream: Stream, stored: Source, room: int, options: dict[str, Any]
    ) -> Checkpoint | None:
        """Claim the checkpoint for these data and options, or refuse if it is for others."""
        if self.folder is None:
            return None
        # Stacked or in order, a Dask array has a name that depends on the memory. Work that
        # records no room was known by that name all the same.
        room = self.room_for_chunks(room) if "room" in self.manifest or not self.work else 0
        source = stored if room else stream.source
        work = fingerprint(source)
        if self.is_older and work[FILES] != self.work.get(FILES):
            # Those releases did not enter linked folders, so a change in one would go unseen.
            work = {VERSION: UNKNOWN} | fingerprint(source, through_links=False)
        work |= options
        work["groups' and blocks' fingerprint"] = _labels_fingerprint(stream)
        if self.is_older:
            work |= {name: self.work[name] for name in _ENTRIES_OF_FORMAT_2 if name in self.work}
        else:
            work["format"] = self.work.get("format", FORMAT_VERSIONS["checkpoint"])
        budget = self.budget if self.has_older_probes else stream.budget
        return Checkpoint.claim(self.folder, "covariances", work, budget=budget, room=room)


def _labels_fingerprint(stream: Stream) -> str | None:
    grouping, digest, step = stream.grouping, hashlib.sha256(), 2**20
    if stream.timeline.members is not None:
        digest.update(stream.timeline.members.tobytes())
    elif grouping.by is None and grouping.blocks == 1:
        return None
    for start in range(0, len(stream.timeline), step):
        labels = grouping.labels_at(np.arange(start, min(start + step, len(stream.timeline))))
        digest.update(b"" if labels is None else labels.astype(np.int32).tobytes())
    return f"{grouping.blocks} {digest.hexdigest()}"
