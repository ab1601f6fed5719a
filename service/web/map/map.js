// The map's entry point: polls for the fixes, keeps them in view until the user moves the map, and warns if stale.

import { byId, element, setAlerts, setPill } from "./dom.js";
import { drawGrid } from "./grid.js";
import { Layers, placeOf } from "./layers.js";
import { showChosen, showFixes, showStations } from "./lists.js";

// The pause between an answer and the next request.
const POLL_MS = 1000;
// A request that takes longer marks the map as stale.
const TIMEOUT_MS = 4000;
// The margin around what the view is fitted to.
const PADDING_PX = [70, 70];
// The view is fitted again once it could zoom in by this many levels.
const REFIT_ZOOM_LEVELS = 1.5;

const map = L.map("map", { zoomSnap: 0.25, zoomAnimation: false, minZoom: 1, maxZoom: 20, attributionControl: false }).setView([20, 0], 2);
// Leaflet rounds to whole pixels, which makes a small ellipse ragged.
map.latLngToLayerPoint = (place) => map.project(L.latLng(place)).subtract(map.getPixelOrigin());
const layers = new Layers(map, choose);
let chosenNumber = "";
// What the view follows: "all", "chosen", or nothing once the user has moved it.
let view = "all";
let mustFit = true;
let tiles, tilesFail, timer;
// Numbers the requests, so that the answer to a superseded one is ignored.
let latestRequest = 0;

function choose(number) {
  [chosenNumber, mustFit] = [number, true];
  poll();
}

function setView(wanted) {
  [view, mustFit] = [wanted, true];
  for (const name of ["all", "chosen"]) byId(`fit-${name}`).setAttribute("aria-pressed", name === view);
}

// Fits the view to the points, with hysteresis: the map holds still until they leave it or fill too little of it.
function keepInView(points) {
  if (!points.length) return;
  const bounds = L.latLngBounds(points);
  const zoom = Math.min(map.getBoundsZoom(bounds, false, L.point(PADDING_PX).multiplyBy(2)), points.length > 1 ? 19 : 13);
  if (!mustFit && map.getBounds().pad(-0.03).contains(bounds) && zoom - map.getZoom() < REFIT_ZOOM_LEVELS) return;
  map.fitBounds(bounds, { padding: PADDING_PX, maxZoom: zoom, animate: false });
  mustFit = false;
}

function addTiles({ url, credit }) {
  tiles = L.tileLayer(url, { maxNativeZoom: 19, maxZoom: 20 }).addTo(map);
  tiles.on("tileerror tileload", ({ type }) => (tilesFail = type === "tileerror"));
  if (!credit) return;
  const control = L.control({ position: "bottomright" });
  control.onAdd = () => element("div", "leaflet-control-attribution", credit);
  control.addTo(map);
}

function render(frame) {
  const chosen = frame.fixes.find((fix) => fix.number === frame.chosen?.number);
  const everything = layers.draw(frame);
  const around = chosen && placeOf(chosen) && L.latLngBounds(layers.path(chosen.ellipse)).pad(1);
  if (view) keepInView(view === "chosen" && around ? [around.getSouthWest(), around.getNorthEast()] : everything);
  if (frame.tiles && !tiles && everything.length) addTiles(frame.tiles);
  showChosen(chosen, frame.live);
  showFixes(frame.fixes, chosen, choose);
  showStations(frame);
  byId("trail-key").hidden = !(frame.chosen?.trail.length > 1);
  byId("truth-key").hidden = !frame.truth;
  setPill("link", frame.live ? "live" : "from files", frame.live ? "good" : "");
  const notices = [frame.notice, tilesFail && "The tiles do not load, so only the grid shows. Check --tiles and the connection."];
  setAlerts(notices.filter(Boolean).map((text) => [text, "warn"]));
}

async function poll() {
  clearTimeout(timer);
  const request = ++latestRequest;
  const frame = await fetch(`map.json?fix=${chosenNumber}`, { signal: AbortSignal.timeout(TIMEOUT_MS) })
    .then((reply) => reply.json())
    .catch(() => null);
  if (request !== latestRequest) return;
  timer = setTimeout(poll, POLL_MS);
  document.body.classList.toggle("stale", !frame);
  if (frame) return render(frame);
  setPill("link", "stale", "bad");
  setAlerts([["No answer from pdpdoa, so the map is out of date. Reconnecting…", "bad"]]);
}

L.control.scale({ imperial: false, maxWidth: 160 }).addTo(map);
const redrawGrid = () => drawGrid(byId("grid"), map);
map.on("move resize", redrawGrid);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redrawGrid);
new ResizeObserver(() => {
  mustFit = true;
  map.invalidateSize();
}).observe(byId("map"));
map.on("dragstart dblclick", () => setView(null));
for (const kind of ["wheel", "keydown", "touchmove"]) byId("map").addEventListener(kind, () => setView(null), { passive: true });
map.zoomControl.getContainer().addEventListener("click", () => setView(null), true);
for (const name of ["all", "chosen"]) {
  byId(`fit-${name}`).onclick = () => {
    setView(name);
    poll();
  };
}
redrawGrid();
poll();
