"""The root attributes: what a store is, and what made it."""

import json
import uuid
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from tvchol.base.settings import FIRST_RELEASE_THIN, FIRST_RELEASE_TUNE, Settings
from tvchol.base.version import __version__
from tvchol.design.blocks import model_of, seed_of
from tvchol.errors import InputError, TvcholError, listing
from tvchol.model import FIRST_RELEASE, Model, under_first_release
from tvchol.panel.memory import Reading
from tvchol.panel.schedule import Timetable
from tvchol.store import checksums
from tvchol.store.layout import DONE, FORMAT_VERSIONS
from tvchol.store.location import Location

ROOT = "zarr.json"
LEASE = "tvchol.lease"
DRAFTS = "tvchol.drafts"
LOCK = "tvchol.lock"
PENDING = "tvchol.pending"
WHILE_HELD = LEASE, DRAFTS, LOCK
_OF_THE_CALL = "fingerprint", "exog_fingerprint", "timetable", "model", "settings", "seed"
# Zarr can be told to unpickle, so only codecs that turn bytes into numbers or text are let through.
_SAFE_CODECS = {"bytes", "blosc", "crc32c", "gzip", "sharding_indexed", "transpose", "vlen-utf8", "zstd"}


@dataclass(frozen=True)
class Header:
    model: Model
    settings: Settings
    seed: int
    fingerprint: str
    order: list[str] | None  # as the user gave it
    exog_fingerprint: str | None = None
    reading: Reading = field(default_factory=Reading)
    timetable: Timetable = field(default_factory=Timetable)
    version: str = __version__
    first_release: bool = False
    warnings: list[str] | None = None  # that the design gave; None if they were not kept

    def attributes(self, format_version: int) -> dict[str, Any]:
        return {
            "format_version": format_version,
            "tvchol_version": self.version,
            "model": asdict(self.model),
            "settings": asdict(self.settings) | {"order": self.order},
            "seed": self.seed,
            "fingerprint": self.fingerprint,
            "identity": uuid.uuid4().hex,  # so that a reader notices a refit
            "reading": asdict(self.reading),
            "timetable": self.timetable._asdict(),
            "warnings": self.warnings,
        } | ({"exog_fingerprint": self.exog_fingerprint} if self.exog_fingerprint else {})

    def of_block(self, block: str) -> "Header":
        return replace(self, model=model_of(block, self.model), seed=seed_of(block, self.seed))

    def conflicts(self, call: "Header") -> list[str]:
        """What a call would have to change to continue this store; the data aside."""
        if self.first_release:  # what the call left unsaid meant something else then
            thin, tune = call.settings.thin, call.settings.tune
            settings = replace(
                call.settings, thin=thin or FIRST_RELEASE_THIN, tune=FIRST_RELEASE_TUNE if tune is None else tune
            )
            call = replace(call, model=under_first_release(call.model), settings=settings)
        ours, theirs = (
            asdict(header.model) | asdict(header.settings) | {"order": header.order, "seed": header.seed}
            for header in (self, call)
        )
        ours["factors"], theirs["factors"] = ours["factors"] or 0, theirs["factors"] or 0
        return (
            [
                f"{name} is {theirs[name]} here and {ours[name]} in the store"
                for name in ours
                if ours[name] != theirs[name]
            ]
            + ["exog differs"] * (self.exog_fingerprint != call.exog_fingerprint)
            + ["the covariates or breaks differ"] * (self.timetable.given != call.timetable.given)
        )


def call_digest(attributes: dict[str, Any]) -> str:
    """What tells a fit from another: its data, model, settings and seed. Attributes that a user adds play no part."""
    return checksums.of_json([attributes.get(name) for name in _OF_THE_CALL])


def parsed_root(content: bytes | None) -> dict[str, Any] | None:
    """The root metadata, or None if this is not a tvchol store."""
    try:
        root = json.loads(content or b"")
        return root if {"format_version", "tvchol_version"} <= set(root["attributes"]) else None
    except (ValueError, KeyError, TypeError):
        return None


def read_root(location: Location) -> dict[str, Any] | None:
    return parsed_root(location.read(ROOT))


def is_laid_out(root: dict[str, Any]) -> bool:
    """Metadata is consolidated as the last step of creating a store."""
    return bool(root.get("consolidated_metadata"))


def is_vacant(location: Location) -> bool:
    return all(name in (*WHILE_HELD, PENDING) or name.endswith(".partial") for name in location.entries())


def has_broken_root(location: Location) -> bool:
    """Whether this is a tvchol store whose root was cut short or garbled."""
    try:
        json.loads(location.read(ROOT) or b"")
    except ValueError:
        return location.read(ROOT) is not None and location.read(f"{DONE}/{ROOT}") is not None
    return False


def read_header(root: dict[str, Any] | None, location: Location) -> Header:
    refit = "Fit it again, with overwrite=True (--overwrite)."
    if root is None:
        if has_broken_root(location):
            raise TvcholError(f"{location} is damaged: its {ROOT} is cut short or garbled. {refit}")
        problem = "does not exist or is empty" if is_vacant(location) else "is not a tvchol store"
        raise InputError(f"{location} {problem}.")
    attributes = root["attributes"]
    if attributes["format_version"] not in FORMAT_VERSIONS:
        raise TvcholError(
            f"{location} has format version {attributes['format_version']}, written by tvchol "
            f"{attributes['tvchol_version']}. This is tvchol {__version__}, which reads up to {FORMAT_VERSIONS[-1]}. "
            "Upgrade to a newer tvchol."
        )
    if not is_laid_out(root):
        raise TvcholError(
            f"{location} is unfinished: it was stopped while being created. Repeat the call that made it."
        )
    if changed := checksums.altered(attributes):
        raise TvcholError(f"{location} is damaged: in its {ROOT}, {listing(changed)} is not as written. {refit}")
    check_codecs(root, location)
    settings = dict(attributes["settings"])
    order = settings.pop("order")
    return Header(
        Model(**FIRST_RELEASE | attributes["model"]),
        Settings(**settings),
        attributes["seed"],
        attributes["fingerprint"],
        order,
        attributes.get("exog_fingerprint"),
        Reading(**attributes.get("reading", {})),
        Timetable(**attributes.get("timetable", {})),
        version=attributes["tvchol_version"],
        first_release="identity" not in attributes,
        warnings=attributes.get("warnings"),
    )


def check_codecs(node: Any, location: Location) -> None:
    if isinstance(node, dict):
        named = {codec["name"] for key in ("codecs", "index_codecs") for codec in node.get(key, ())}
        if node.get("zarr_format", 3) != 3 or named - _SAFE_CODECS:
            raise TvcholError(f"{location} holds an array in an encoding that tvchol does not write and will not run.")
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        check_codecs(child, location)
