"""The root attributes: what a store is, what made it, and which stages it has been through."""

import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import lru_cache
from typing import Any

from tvchol.base.settings import Settings
from tvchol.base.version import __version__
from tvchol.design.blocks import model_of, seed_of
from tvchol.errors import InputError, TvcholError, listing
from tvchol.model import Model, changed_fields
from tvchol.panel.memory import Reading
from tvchol.panel.schedule import Timetable
from tvchol.store import checksums
from tvchol.store.lease import WHILE_HELD
from tvchol.store.location import Location
from tvchol.store.variables import FORMULA, PANEL

FORMAT_VERSION = 4
ROOT = "zarr.json"
NEXT = "tvchol.next"  # where a store is made ready that is to replace this one
_OF_THE_CALL = "fingerprint", "exog_fingerprint", "timetable", "model", "settings", "seed"
# Zarr can be told to unpickle, so only codecs that turn bytes into numbers or text are let through.
_SAFE_CODECS = {"bytes", "blosc", "crc32c", "gzip", "sharding_indexed", "transpose", "vlen-utf8", "zstd"}


@dataclass(frozen=True)
class Header:
    model: Model
    settings: Settings
    seed: int
    order: list[str] | None  # as the user gave it
    fingerprint: str = ""  # of the panel, once that is stored
    exog_fingerprint: str | None = None
    reading: Reading = field(default_factory=Reading)
    timetable: Timetable = field(default_factory=Timetable)
    version: str = __version__
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)  # marks its files, and tells it from a refit
    asked: Sequence[str] | None = None  # the model's fields that the call set; None if these are today's changed ones
    known_as: Sequence[str] = ()  # the identity and the call's digest that trackers know, if not those of this header
    chosen: Mapping[str, Any] = field(default_factory=dict)  # by the design, where the model says "auto"

    def attributes(self) -> dict[str, Any]:
        found = {
            "format_version": FORMAT_VERSION,
            "tvchol_version": self.version,
            "title": "Posterior draws of a covariance matrix for every date, from tvchol",
            "formula": FORMULA,
            "identity": self.identity,
            "known_as": list(self.known_as),
            "model": asdict(self.model),
            "asked": self._asked,
            "settings": asdict(self.settings) | {"order": self.order},
            "seed": self.seed,
            "fingerprint": self.fingerprint,
            "reading": asdict(self.reading),
            "timetable": self.timetable._asdict(),
        }
        return checksums.sealed(found | ({"exog_fingerprint": self.exog_fingerprint} if self.exog_fingerprint else {}))

    @classmethod
    def of(cls, attributes: dict[str, Any]) -> "Header":
        settings = dict(attributes["settings"])
        return cls(
            order=settings.pop("order"),
            model=Model(**attributes["model"]),
            settings=Settings(**settings),
            reading=Reading(**attributes["reading"]),
            timetable=Timetable(**attributes["timetable"]),
            version=attributes["tvchol_version"],
            exog_fingerprint=attributes.get("exog_fingerprint"),
            chosen=attributes.get("chosen", {}),
            **{name: attributes[name] for name in ("seed", "fingerprint", "identity", "asked", "known_as")},
        )

    @property
    def _asked(self) -> list[str]:
        return changed_fields(self.model) if self.asked is None else list(self.asked)

    @property
    def names_for_trackers(self) -> Sequence[str]:
        """Its identity and the digest of its call, which a conversion leaves as they were."""
        return self.known_as or (self.identity, call_digest(self.attributes()))

    @property
    def forecast_lags(self) -> int:
        return self.chosen.get("forecast_lags", 0)

    def of_block(self, block: str) -> "Header":
        return replace(self, model=model_of(block, self.model), seed=seed_of(block, self.seed))

    def conflicts(self, call: "Header") -> list[str]:
        """What a call would have to change to continue this store; the data aside.

        What it leaves to tvchol, the store settles: an option that is None or "auto" by default, and any default that
        the store's own call took too.
        """
        ours, theirs = (
            asdict(header.model) | asdict(header.settings) | {"order": header.order, "seed": header.seed}
            for header in (self, call)
        )
        left = {name for name in ("thin", "tune") if theirs[name] is None}
        for each in fields(Model):
            if each.name not in call._asked and (each.default in (None, "auto") or each.name not in self._asked):
                left.add(each.name)
        ours["factors"], theirs["factors"] = ours["factors"] or 0, theirs["factors"] or 0
        return (
            [
                f"{name} is {theirs[name]} here and {ours[name]} in the store"
                for name in ours
                if ours[name] != theirs[name] and name not in left
            ]
            + ["exog differs"] * (self.exog_fingerprint != call.exog_fingerprint)
            + ["the covariates or breaks differ"] * (self.timetable.given != call.timetable.given)
        )


def call_digest(attributes: dict[str, Any]) -> str:
    """What tells a fit from another: its data, model, settings and seed. Attributes that a user adds play no part."""
    return checksums.of_json([attributes.get(name) for name in _OF_THE_CALL])


@lru_cache(2)
def parsed_root(content: bytes | None) -> dict[str, Any] | None:
    """The root metadata, or None if this is not a tvchol store. Callers share it, and must not change it."""
    try:
        root = json.loads(content or b"")
        return root if {"format_version", "tvchol_version"} <= set(root["attributes"]) else None
    except (ValueError, KeyError, TypeError):
        return None


def read_root(location: Location) -> dict[str, Any] | None:
    return parsed_root(location.read(ROOT))


def nodes_of(root: dict[str, Any] | None) -> dict[str, Any]:
    """The metadata of its groups and arrays, by path. A store without any holds nothing yet."""
    return ((root or {}).get("consolidated_metadata") or {}).get("metadata", {})


def root_content(attributes: dict[str, Any], nodes: dict[str, Any]) -> bytes:
    """With all the metadata. Zarr's own function for that warns, and silencing it is not safe on several threads."""
    inline, root = {"kind": "inline", "must_understand": False}, {"zarr_format": 3, "node_type": "group"}
    listed = {
        path: nodes[path] | ({"consolidated_metadata": inline | {"metadata": {}}} if "shape" not in nodes[path] else {})
        for path in sorted(nodes, key=lambda path: (path.count("/"), path))
    }
    consolidated = {"consolidated_metadata": inline | {"metadata": listed}} if nodes else {}
    return json.dumps({"attributes": attributes, **root, **consolidated}).encode()


def is_vacant(location: Location) -> bool:
    return all(name in (*WHILE_HELD, NEXT) or name.endswith(".partial") for name in location.entries())


def has_broken_root(location: Location) -> bool:
    """Whether this is a tvchol store whose root was cut short or garbled."""
    try:
        json.loads(location.read(ROOT) or b"")
    except ValueError:
        return location.read(ROOT) is not None and location.read(f"{PANEL}/{ROOT}") is not None
    return False


def checked_root(root: dict[str, Any] | None, location: Location) -> dict[str, Any]:
    refit = "Fit it again, with overwrite=True (--overwrite)."
    if root is None:
        if has_broken_root(location):
            raise TvcholError(f"{location} is damaged: its {ROOT} is cut short or garbled. {refit}")
        problem = "does not exist or is empty" if is_vacant(location) else "is not a tvchol store"
        raise InputError(f"{location} {problem}.")
    attributes = root["attributes"]
    if attributes["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise TvcholError(
            f"{location} has format version {attributes['format_version']}, written by tvchol "
            f"{attributes['tvchol_version']}. This is tvchol {__version__}, which reads up to {FORMAT_VERSION}. "
            "Upgrade to a newer tvchol."
        )
    if changed := checksums.altered(attributes):
        raise TvcholError(f"{location} is damaged: in its {ROOT}, {listing(changed)} is not as written. {refit}")
    check_codecs(root, location)
    return root


def check_codecs(node: Any, location: Location) -> None:
    if isinstance(node, dict):
        named = {codec["name"] for key in ("codecs", "index_codecs") for codec in node.get(key, ())}
        if node.get("zarr_format", 3) != 3 or named - _SAFE_CODECS:
            raise TvcholError(f"{location} holds an array in an encoding that tvchol does not write and will not run.")
        is_array = node.get("node_type") == "array"
        node = [node.get("codecs")] if is_array else list(node.values())
    for child in node if isinstance(node, list) else ():
        if isinstance(child, dict | list):
            check_codecs(child, location)
