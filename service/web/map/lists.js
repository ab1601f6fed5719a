// The panels beside the map: the chosen fix's figures, the list of fixes and the list of stations.

import { byId, compass, element, setFacts } from "./dom.js";
import { coordinate } from "./grid.js";
import { fixColour, placeOf, stationsOf } from "./layers.js";

// Stations past this many are only counted.
const MAX_LISTED_STATIONS = 50;
// The advice for each flag of a fix.
const FLAG_WARNINGS = {
  too_few_sites: "It takes bearings from two places to fix a third.",
  no_crossing: "The bearings do not cross. Take one from further to the side.",
  ambiguous: "Another place fits too. A bearing from elsewhere would settle it.",
  poor_fit: "The bearings disagree. Check the headings, or there may be several transmitters.",
  poor_geometry: "The bearings fix the place only roughly. Take one from further to the side.",
};

const distance = (metres) => (metres < 995 ? `${Number(metres.toPrecision(2))} m` : `${Number((metres / 1000).toPrecision(2))} km`);
const megahertz = (hertz) => `${Number((hertz / 1e6).toFixed(4))} MHz`;

function lastHeard(fix, isLive) {
  if (isLive) return fix.age_s < 3 ? "now" : fix.age_s < 120 ? `${Math.round(fix.age_s)} s ago` : `${Math.round(fix.age_s / 60)} min ago`;
  return fix.time_ns === null ? "–" : `${new Date(fix.time_ns / 1e6).toISOString().slice(0, 16).replace("T", " ")} UTC`;
}

export function showChosen(fix, isLive) {
  const isPlaced = fix && placeOf(fix);
  // The last digit is about a tenth of the error.
  const digits = isPlaced && Math.min(Math.max(Math.round(6 - Math.log10(fix.semi_minor_m)), 2), 6);
  const place = isPlaced ? `${coordinate(fix.latitude_deg, digits, "NS")}, ${coordinate(fix.longitude_deg, digits, "EW")}` : fix ? "No place yet" : "Nothing heard yet";
  // Left alone while it is the same, so that it can be selected and copied.
  if (byId("place").textContent !== place) byId("place").textContent = place;
  byId("chosen").textContent = fix?.name ?? "";
  setFacts("facts", !fix ? [] : [
    ["Within, at 95 %", isPlaced ? `± ${distance(fix.semi_major_m)} by ± ${distance(fix.semi_minor_m)}` : "–"],
    ["Last heard", lastHeard(fix, isLive)],
    ["Bearings", `${fix.bearings.toLocaleString("en")} from ${fix.sites} ${fix.sites === 1 ? "site" : "sites"}`],
    ["Frequency", fix.frequency_hz === null ? "–" : megahertz(fix.frequency_hz)],
  ]);
  byId("cautions").replaceChildren(...(fix?.flags ?? []).map((flag) => element("li", "warn", FLAG_WARNINGS[flag] ?? flag)));
}

// A button lasts as long as its transmitter, so that a tap or the keyboard's focus survives the updates.
export function showFixes(fixes, chosen, choose) {
  const list = byId("fixes");
  const buttons = new Map([...list.children].map((button) => [Number(button.dataset.number), button]));
  for (const fix of fixes) {
    const button = buttons.get(fix.number) ?? list.appendChild(element("button", "", element("span", "dot"), element("span", "name"), element("span", "")));
    buttons.delete(fix.number);
    const [dot, name, size] = button.children;
    button.dataset.number = fix.number;
    button.onclick = () => choose(fix.number);
    button.setAttribute("aria-pressed", fix === chosen);
    dot.style.background = fixColour(fix);
    name.textContent = fix.name;
    size.textContent = placeOf(fix) ? `± ${distance(fix.semi_major_m)}` : "no place";
    size.className = !placeOf(fix) ? "aside" : fix.flags.length ? "warn" : "";
  }
  buttons.forEach((button) => button.remove());
  byId("fix-count").textContent = fixes.length;
  byId("fixes-card").hidden = fixes.length < 2;
}

export function showStations(frame) {
  const item = ({ name, site, trouble }) => {
    const [direction, sigma] = site ? compass(site.compass_deg, site.sigma_deg) : ["", "no bearing"];
    const note = trouble ?? (site?.wild ? "wild: it points elsewhere than the others" : null);
    const parts = [element("span", "name", name), element("b", "", direction), element("span", "aside", sigma)];
    return element("li", "", ...parts, ...(note ? [element("span", "warn", note)] : []));
  };
  const stations = stationsOf(frame);
  const more = stations.length > MAX_LISTED_STATIONS ? [element("li", "aside", `and ${stations.length - MAX_LISTED_STATIONS} more`)] : [];
  byId("stations").replaceChildren(...stations.slice(0, MAX_LISTED_STATIONS).map(item), ...more);
}
