// The page's entry point: renders each frame of the daemon's server-sent events, and reconnects when they stop.

import { drawDial } from "./dial.js";
import { bandColour, byId, directionColour, setAlerts, setPill } from "./dom.js";
import * as panels from "./panels.js";
import { historyPlot, spectrumPlot } from "./plots.js";
import { scanPlots, showSignals, signalsOf, takeMarks } from "./scan.js";

// The page is marked stale after this long without a frame.
const STALE_MS = 2000;
// The pause before a closed stream is opened again.
const RETRY_MS = 1000;
// A stream that is silent for this long is opened again. It can die without an error, as when a phone sleeps.
const SILENT_MS = 6000;
// How often the connection is checked.
const CHECK_INTERVAL_MS = 500;
// A band's bearing is fresh for this long, plus FRESH_WINDOWS.
const FRESH_S = 1;
// The further time for which it is fresh, in window lengths, so that it lasts until the next is due.
const FRESH_WINDOWS = 1.5;

let stream, frame, plots, layout;
// For each band, its points as [time in seconds, ...angles in degrees].
let history = [];
// The index of the band that the dial and the panels show.
let chosen = 0;
// Which of the scan's signals the dial shows while the scan is the chosen band. Otherwise it shows the strongest.
let chosenId = null;
let lastMessageMs = null;
let lastConnectMs = 0;

function connect() {
  stream?.close();
  lastConnectMs = performance.now();
  stream = new EventSource("events");
  stream.onerror = () => stream.close();
  stream.onmessage = ({ data }) => {
    const message = JSON.parse(data);
    lastMessageMs = performance.now();
    takeMarks(message.scan, Boolean(message.history));
    if (message.history) {
      history = message.history;
    } else {
      frame = message;
      render();
    }
  };
}

// Rebuilds the plots and buttons if the configuration has changed, as it may when the daemon restarts.
function updateLayout() {
  const wanted = JSON.stringify([Boolean(frame.scan), frame.fov_deg, frame.max_sources, frame.bands.map((band) => [band.name, band.frequency_hz, band.bandwidth_hz])]);
  if (wanted === layout) return;
  layout = wanted;
  [chosen, chosenId] = [0, null];
  document.body.classList.toggle("scanning", Boolean(frame.scan));
  document.body.classList.toggle("scan-only", Boolean(frame.scan) && frame.bands.length === 1);
  Object.values(plots ?? {}).forEach((plot) => plot.destroy());
  plots = { history: historyPlot(byId("history"), frame), spectrum: spectrumPlot(byId("spectrum"), frame) };
  if (frame.scan) plots.scan = scanPlots(frame);
  panels.makeBandButtons(frame.bands, (index) => choose(index, null));
}

function choose(index, id) {
  [chosen, chosenId] = [index, id];
  render();
}

function render() {
  updateLayout();
  const nowS = frame.time_ns / 1e9;
  const bands = frame.bands.map((band, index) => {
    const { bearing } = band;
    if (!bearing) return { ...band, fresh: false };
    const points = history[index];
    if (points.at(-1)?.[0] > nowS + 1) points.length = 0; // The clock was set back.
    if (!points.length || points.at(-1)[0] < bearing.heard_s) points.push([bearing.heard_s, ...bearing.sources.map((source) => source.angle_deg)]);
    while (points.length > 1 && points[0][0] < nowS - frame.history_s) points.shift();
    const ageS = nowS - bearing.heard_s;
    return { ...band, ageS, fresh: ageS < FRESH_S + (FRESH_WINDOWS * bearing.samples) / bearing.sample_rate_hz };
  });
  const signals = signalsOf(frame);
  const shown = bands.map((band, index) => ({ ...band, colour: bandColour(index) }));
  const scanIndex = frame.scan ? bands.length - 1 : null;
  if (frame.scan) {
    const { bearing } = bands[scanIndex];
    const strongest = { ...bands[scanIndex], name: "the strongest signal", colour: bearing && directionColour(bearing.angle_deg, frame.fov_deg) };
    shown[scanIndex] = signals.find((signal) => signal.bearing.id === chosenId) ?? strongest;
    showSignals(frame, signals, chosenId, (id) => choose(scanIndex, id === chosenId ? null : id));
    plots.scan.show(frame);
  }
  const marks = [...signals, ...shown]
    .map((mark) => ({ ...mark, chosen: mark === shown[chosen] }))
    .filter((mark) => mark.bearing && (mark.fresh || mark.chosen));

  document.title = `${frame.station} · pdpdoa`;
  byId("station").textContent = frame.station;
  drawDial(byId("dial"), frame, marks);
  panels.showState(frame);
  panels.showBearing(shown[chosen], Boolean(frame.elevation_deg));
  panels.showBands(bands, chosen);
  panels.showChannels(frame, bands[chosen]);
  panels.showHealth(frame, bands[chosen]);
  plots.history.show(history, nowS);
  plots.spectrum.show(frame);
  checkConnection();
}

function checkConnection() {
  const nowMs = performance.now();
  const stale = lastMessageMs === null || nowMs - lastMessageMs > STALE_MS;
  document.body.classList.toggle("stale", stale);
  setPill("link", stale ? "stale" : "live", stale ? "bad" : "good");
  if (stale) {
    const since = lastMessageMs === null ? "yet" : `for ${Math.round((nowMs - lastMessageMs) / 1000)} s`;
    setAlerts([[`No data from the daemon ${since}. Reconnecting…`, "bad"]]);
  }
  const timeoutMs = stream.readyState === EventSource.CLOSED ? RETRY_MS : SILENT_MS;
  if (nowMs - Math.max(lastConnectMs, lastMessageMs) > timeoutMs) connect();
}

connect();
setInterval(checkConnection, CHECK_INTERVAL_MS);
