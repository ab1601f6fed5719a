"""The two ways in which `pdpdoa locate` runs: once through files, or on and on with live stations."""

import logging
import threading
import time
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdpdoa.common.errors import InputError
from pdpdoa.location.files.reader import read_sightings
from pdpdoa.location.fixes.emitters import Emitter, Emitters
from pdpdoa.location.fixes.fix import Fix, locate
from pdpdoa.location.fixes.remote import remote_sites
from pdpdoa.location.fixes.sighting import Sighting
from pdpdoa.location.fixes.site import UNSTATED_ERROR_DEG
from pdpdoa.location.fixes.watch import MOST_SIGHTINGS, Watch

from ..stream.subscription import Subscription
from .locator import UNREADABLE, Locator
from .outputs import Outputs
from .stations import Stations

log = logging.getLogger(__name__)

LIVE_MAX_AGE_S = 600.0
#: How long TAK shows a position that came from files.
FILE_VALID_S = 3600.0
#: A running daemon sends its status once a second.
PATIENCE_S = 5.0
#: The bearings that are held are counted each time that this many have been read from files.
COUNT_EVERY = 10_000


@dataclass(frozen=True, kw_only=True)
class Run:
    outputs: Outputs
    paths: Sequence[Path] = ()
    sigma_deg: float | None = None
    max_age_s: float | None = None
    show: Callable[[list[Fix]], None] = lambda _: None

    def once(self, serve: Callable[[], None]) -> None:
        """With a map, it then calls `serve`, which returns when the map is no longer wanted."""
        # A command that ends at once leaves its positions in TAK, since they are all that it was run for.
        with self.outputs.opened(FILE_VALID_S, lambda: {"live": False}, withdraw=bool(self.outputs.http)) as outputs:
            emitters = Emitters(self.sigma_deg)
            for sighting in self._sightings(emitters):
                emitters.add(sighting)
            if not emitters.all:
                raise InputError("there are no bearings to work with")
            _tell_left_out(emitters.left_out)
            fixes = [self._fix(emitter) for emitter in emitters.all.values()]
            _tell_near_twins("bands", "transmitters", {fix.position.band for fix in fixes})
            _tell_near_twins("names", "stations", {site.station for fix in fixes for site in fix.bearings})
            self.show(fixes)
            for fix in fixes:
                for output in outputs:
                    output(fix)
            if self.outputs.http:
                serve()

    def live(
        self,
        subscriptions: Mapping[str, Subscription],
        stop: threading.Event,
        extras: Callable[[], dict[str, Any]] = dict,
        patience_s: float = PATIENCE_S,
    ) -> None:
        """`subscriptions` are by endpoint, and `extras` gives further keys for the map."""
        watch, stations = Watch(self.sigma_deg, self.max_age_s or LIVE_MAX_AGE_S), Stations()
        with self.outputs.opened(
            watch.max_age_s, lambda: {"live": True, "stations": stations.listed()} | extras()
        ) as outputs:
            for sighting in self._sightings(watch.emitters):
                if self.max_age_s:
                    watch.add(sighting, time.monotonic(), time.time_ns())
                else:
                    watch.add_lasting(sighting, time.monotonic())
            Locator(watch, stations, [lambda fix: self.show([fix]), *outputs]).run(subscriptions, stop, patience_s)
            unreadable = Counter({UNREADABLE: sum(each.unreadable for each in subscriptions.values())})
            _tell_left_out(watch.emitters.left_out + unreadable)

    def _fix(self, emitter: Emitter) -> Fix:
        if self.max_age_s and emitter.time_ns is None:
            log.warning("%r: its bearings have no time_ns or time, so --max-age-s leaves them all in", emitter.band)
        elif self.max_age_s:
            emitter.forget_before((emitter.time_ns or 0) - round(self.max_age_s * 1e9))
        fix = locate(emitter)
        if outdated := emitter.sites - len(fix.bearings):
            log.warning("%r: sites left out, as last heard before the transmitter moved: %d", emitter.band, outdated)
        for bearing, apart_m in remote_sites(fix.bearings).items():
            text = "%r: the site at %g, %g is %.0f km from the others; is its place mistyped?"
            log.warning(text, emitter.band, *bearing.place, apart_m / 1e3)
        return fix

    def _sightings(self, emitters: Emitters) -> Iterator[Sighting]:
        """Those of all files. Meanwhile the `emitters`, to which the caller adds them, are kept within bounds."""
        total, was_thinned = 0, False
        for path in self.paths:
            count = unstated = 0
            for sighting in read_sightings(path):
                count, total = count + 1, total + 1
                unstated += not sighting.flaw and sighting.directions[0].sigma_deg is None
                yield sighting
                if total % COUNT_EVERY == 0:
                    was_thinned |= emitters.thin_to(MOST_SIGHTINGS)
            if not count:
                log.warning("%s: holds no bearings", path)
            if unstated and not self.sigma_deg:
                some = "" if unstated == count else f" for {unstated} of its {count} bearings"
                log.warning("%s: states no error%s, so %g° is assumed; see --sigma-deg", path, some, UNSTATED_ERROR_DEG)
        if was_thinned:
            log.warning("of %d bearings, about %d are kept: the older ones are thinned out", total, MOST_SIGHTINGS)


def _tell_left_out(left_out: Counter[str]) -> None:
    if left_out:
        log.warning("bearings left out: %s", "; ".join(f"{count} {flaw}" for flaw, count in left_out.items()))


def _tell_near_twins(kind: str, things: str, names: set[str]) -> None:
    """A name that was typed in two ways splits the bearings of one transmitter, or of one station."""
    first_of: dict[str, str] = {}
    for name in sorted(names):
        first = first_of.setdefault(unicodedata.normalize("NFKC", name).casefold().strip(" ."), name)
        if first != name:
            text = "the %s %a and %a are taken for two %s; if they are one, spell them alike"
            log.warning(text, kind, first, name, things)
