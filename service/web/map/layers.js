// Draws a frame as Leaflet layers: stations, lines of bearing, fixes and their error ellipses.
// Names reach Leaflet as elements, since it would treat a string as markup.

import { bandColour, element } from "./dom.js";
import { wrapLongitude } from "./grid.js";

// With more stations or fixes than this, their labels are left out, as they would cover the map.
const MAX_LABELS = 12;

export const fixColour = (fix) => bandColour(fix.number - 1);
export const placeOf = (fix) => (fix.latitude_deg === null ? null : [fix.latitude_deg, fix.longitude_deg]);

// The live stations, and those of the chosen fix that are not among them. A station's first site is its latest.
export function stationsOf(frame) {
  const sites = frame.chosen?.sites ?? [];
  const byName = new Map((frame.stations ?? []).map((station) => [station.name, { ...station }]));
  sites.forEach((site, index) => {
    const name = site.station || `site ${sites.length - index}`;
    if (!byName.has(name)) byName.set(name, { name, place: site.place, isNameless: !site.station });
    byName.get(name).site ??= site;
  });
  return [...byName.values()].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
}

export class Layers {
  constructor(map, choose) {
    Object.assign(this, { map, choose, drawn: new Map(), referenceLongitudeDeg: null });
  }

  // Unwraps a longitude to within 180° of the first place drawn, so that nothing splits at the antimeridian.
  unwrap([latitude, longitude]) {
    this.referenceLongitudeDeg ??= longitude;
    return [latitude, this.referenceLongitudeDeg + wrapLongitude(longitude - this.referenceLongitudeDeg)];
  }

  path(points) {
    const shiftDeg = this.unwrap(points[0])[1] - points[0][1];
    return points.map(([latitude, longitude]) => [latitude, longitude + shiftDeg]);
  }

  // A shape is kept from frame to frame, so that a click on it lands and its label does not flicker.
  keep(key, className, make) {
    const id = `${key} ${className}`;
    if (!this.drawn.has(id)) this.drawn.set(id, make({ className, interactive: className === "fix" }).addTo(this.map));
    this.seen.add(id);
    return this.drawn.get(id).bringToFront();
  }

  shape(key, className, kind, points) {
    return this.keep(key, className, (options) => kind([], { ...options, smoothFactor: 0.2 })).setLatLngs(this.path(points));
  }

  dot(key, className, place, radius) {
    return this.keep(key, className, (options) => L.circleMarker(this.unwrap(place), { ...options, radius })).setLatLng(this.unwrap(place));
  }

  // Returns the places that a view of everything should hold.
  draw(frame) {
    this.seen = new Set();
    const stations = stationsOf(frame).filter((station) => station.place);
    const chosen = frame.fixes.find((fix) => fix.number === frame.chosen?.number);
    if (chosen) this.map.getContainer().style.setProperty("--chosen", fixColour(chosen));
    frame.chosen?.sites.forEach((site, index) => this.drawSite(site, index, stations.length <= MAX_LABELS && stations.some((station) => station.site === site)));
    if (chosen && frame.chosen.trail.length > 1) {
      this.shape("", "trail", L.polyline, frame.chosen.trail.map((point) => this.unwrap(point))).setStyle({ color: fixColour(chosen) });
    }
    for (const station of stations) {
      const dot = this.dot(station.name, station.trouble ? "station troubled" : "station", station.place, 6);
      // The name goes on the side that the line of bearing leaves free.
      const isAbove = Math.cos(((station.site?.compass_deg ?? 0) * Math.PI) / 180) < 0;
      label(dot, !station.isNameless && stations.length <= MAX_LABELS && station.name, isAbove ? "top" : "bottom", [0, isAbove ? -3 : 3]);
    }
    const placed = frame.fixes.filter(placeOf);
    placed.forEach((fix) => this.drawFix(fix, fix === chosen, fix === chosen || placed.length <= MAX_LABELS));
    if (frame.truth) this.dot("", "truth", frame.truth, 7);
    for (const [id, layer] of this.drawn) {
      if (!this.seen.has(id)) this.drawn.delete(id) && layer.remove();
    }
    const sites = frame.chosen?.sites ?? [];
    const ends = chosen && placeOf(chosen) ? [] : sites.map((site) => site.line[4]);
    return [...[...stations, ...sites].map((stationOrSite) => stationOrSite.place), ...placed.map(placeOf), ...ends].map((point) => this.unwrap(point));
  }

  // `site.wild` marks an outlier, which the fix does not rest on.
  drawSite(site, index, isLatest) {
    if (isLatest && !site.wild) this.shape(index, "wedge", L.polygon, site.wedge);
    this.shape(index, `line${site.wild ? " wild" : ""}${isLatest ? "" : " earlier"}`, L.polyline, site.line);
    if (isLatest) site.others.forEach((line, other) => this.shape(`${index}.${other}`, "other", L.polyline, line));
    else this.dot(index, "site", site.place, 2.5);
  }

  drawFix(fix, isChosen, isNamed) {
    const colour = { color: fixColour(fix) };
    // A wide ellipse of another transmitter would only cover the map.
    if (isChosen || !fix.flags.length) this.shape(fix.number, fix.flags.length ? "ellipse doubtful" : "ellipse", L.polygon, fix.ellipse).setStyle(colour);
    if (isChosen && fix.flags.includes("ambiguous") && fix.alt_latitude_deg !== null) {
      label(this.dot("", "rival", [fix.alt_latitude_deg, fix.alt_longitude_deg], 5).setStyle(colour), "or here", "top", [0, -4]);
    }
    const dot = this.dot(fix.number, "fix", placeOf(fix), 4.5).setStyle(colour);
    dot.off("click").on("click", () => this.choose(fix.number));
    label(dot, isNamed && fix.name, "top", [0, -16], "fix-name");
  }
}

// Sets a layer's permanent label, or removes it if there is no text. A label that is the same is left alone.
function label(layer, text, direction, offset, className = "") {
  const known = layer.getTooltip();
  if (known ? known.getContent().textContent === text && known.options.direction === direction : !text) return;
  layer.unbindTooltip();
  if (text) layer.bindTooltip(element("span", "", text), { permanent: true, direction, offset, className, opacity: 1 });
}
