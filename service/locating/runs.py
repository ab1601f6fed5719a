"""The two modes of `pdpdoa locate`: a batch run over files of bearings, and a continuous run with live stations."""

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
from pdpdoa.location.files.reader import read_lines_of_bearing
from pdpdoa.location.fixes.emitters import Emitter, Emitters
from pdpdoa.location.fixes.fix import Fix, locate
from pdpdoa.location.fixes.line_of_bearing import LineOfBearing
from pdpdoa.location.fixes.remote import remote_sites
from pdpdoa.location.fixes.site import UNSTATED_ERROR_DEG
from pdpdoa.location.fixes.track_manager import MAX_TOTAL_BEARINGS, TrackManager

from ..stream.subscription import Subscription
from .locator import UNREADABLE, Locator
from .outputs import Outputs
from .stations import Stations

log = logging.getLogger(__name__)

#: In a live run, bearings expire at this age unless --max-age-s gives another.
LIVE_MAX_AGE_S = 600.0
#: How long TAK shows a position that came from files.
FILE_VALID_S = 3600.0
#: An endpoint that has sent nothing after this long gets a warning. A running daemon sends its status once a second.
SILENCE_WARNING_S = 5.0
#: Each time that this many bearings have been read from files, those in memory are thinned if they are too many.
THINNING_INTERVAL = 10_000


@dataclass(frozen=True, kw_only=True)
class Run:
    """The command's options, and a method for each mode."""

    outputs: Outputs
    paths: Sequence[Path] = ()
    sigma_deg: float | None = None
    max_age_s: float | None = None
    #: Prints fixes on standard output.
    show: Callable[[list[Fix]], None] = lambda _: None

    def once(self, serve: Callable[[], None]) -> None:
        """Locates the files' transmitters. With a map it then calls `serve`, which blocks while the map is wanted."""
        # A command that ends at once leaves its positions in TAK, since they are all that it was run for.
        with self.outputs.opened(FILE_VALID_S, lambda: {"live": False}, withdraw=bool(self.outputs.http)) as outputs:
            emitters = Emitters(self.sigma_deg)
            for line_of_bearing in self._read_files(emitters):
                emitters.add(line_of_bearing)
            if not emitters.all:
                raise InputError("there are no bearings to work with")
            _warn_of_left_out(emitters.left_out)
            fixes = [self._fix(emitter) for emitter in emitters.all.values()]
            _warn_of_similar_names("bands", "transmitters", {fix.position.band for fix in fixes})
            _warn_of_similar_names("names", "stations", {site.station for fix in fixes for site in fix.bearings})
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
        silence_warning_s: float = SILENCE_WARNING_S,
    ) -> None:
        """Runs until `stop`. `subscriptions` are by endpoint, and `extras` gives further keys for the map."""
        tracks = TrackManager(self.sigma_deg, self.max_age_s or LIVE_MAX_AGE_S)
        stations = Stations()

        def map_extras() -> dict[str, Any]:
            return {"live": True, "stations": stations.listed()} | extras()

        with self.outputs.opened(tracks.max_age_s, map_extras) as outputs:
            for line_of_bearing in self._read_files(tracks.emitters):
                if self.max_age_s:
                    tracks.add(line_of_bearing, time.monotonic(), time.time_ns())
                else:
                    tracks.add_lasting(line_of_bearing, time.monotonic())
            locator = Locator(tracks, stations, [lambda fix: self.show([fix]), *outputs])
            locator.run(subscriptions, stop, silence_warning_s)
            unreadable = sum(subscription.unreadable for subscription in subscriptions.values())
            _warn_of_left_out(tracks.emitters.left_out + Counter({UNREADABLE: unreadable}))

    def _fix(self, emitter: Emitter) -> Fix:
        """Locates one transmitter of a batch run, and warns of sites that are outdated or far from the rest."""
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

    def _read_files(self, emitters: Emitters) -> Iterator[LineOfBearing]:
        """Yields the bearings of all files. The caller adds them to `emitters`, which this thins to bound memory."""
        total = 0
        was_thinned = False
        for path in self.paths:
            count = 0
            without_sigma = 0
            for line_of_bearing in read_lines_of_bearing(path):
                count += 1
                total += 1
                if not line_of_bearing.flaw and line_of_bearing.directions[0].sigma_deg is None:
                    without_sigma += 1
                yield line_of_bearing
                if total % THINNING_INTERVAL == 0:
                    was_thinned |= emitters.thin_to(MAX_TOTAL_BEARINGS)
            if not count:
                log.warning("%s: holds no bearings", path)
            if without_sigma and not self.sigma_deg:
                some = "" if without_sigma == count else f" for {without_sigma} of its {count} bearings"
                log.warning("%s: states no error%s, so %g° is assumed; see --sigma-deg", path, some, UNSTATED_ERROR_DEG)
        if was_thinned:
            log.warning("of %d bearings, about %d are kept: the older ones are thinned out", total, MAX_TOTAL_BEARINGS)


def _warn_of_left_out(left_out: Counter[str]) -> None:
    if left_out:
        log.warning("bearings left out: %s", "; ".join(f"{count} {flaw}" for flaw, count in left_out.items()))


def _warn_of_similar_names(plural_noun: str, plural_referent: str, names: set[str]) -> None:
    """A name that was typed in two ways splits the bearings of one transmitter, or of one station."""
    first_spellings: dict[str, str] = {}
    for name in sorted(names):
        normalised = unicodedata.normalize("NFKC", name).casefold().strip(" .")
        first = first_spellings.setdefault(normalised, name)
        if first != name:
            text = "the %s %a and %a are taken for two %s; if they are one, spell them alike"
            log.warning(text, plural_noun, first, name, plural_referent)
