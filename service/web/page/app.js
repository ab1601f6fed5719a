// Follows the daemon's event stream, and says so when it stops.

import { drawDial } from "./dial.js";
import { bandColour, byId, directionColour, setAlerts, setPill } from "./dom.js";
import * as panels from "./panels.js";
import { historyPlot, spectrumPlot } from "./plots.js";
import { scanPlots, showSignals, signalsOf, takeMarks } from "./scan.js";

const STALE_MS = 2000;
const RETRY_MS = 1000;
// A connection can die without an error, as when a phone sleeps.
const SILENT_MS = 6000;

let stream, frame, plots, layout;
let history = [];
let chosen = 0;
// Which of the scan's signals the dial shows while the scan is the chosen band. Otherwise it shows the strongest.
let chosenId = null;
let heardMs = null;
let triedMs = 0;

function connect() {
  stream?.close();
  triedMs = performance.now();
  stream = new EventSource("events");
  stream.onerror = () => stream.close();
  stream.onmessage = ({ data }) => {
    const message = JSON.parse(data);
    heardMs = performance.now();
    takeMarks(message.scan, Boolean(message.history));
    if (message.history) {
      history = message.history;
    } else {
      frame = message;
      render();
    }
  };
}

// A restarted daemon may have another configuration.
function fitLayout() {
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
  fitLayout();
  const nowS = frame.time_ns / 1e9;
  const bands = frame.bands.map((band, index) => {
    const { bearing } = band;
    if (!bearing) return { ...band, fresh: false };
    const points = history[index];
    if (points.at(-1)?.[0] > nowS + 1) points.length = 0; // The clock was set back.
    if (!points.length || points.at(-1)[0] < bearing.heard_s) points.push([bearing.heard_s, ...bearing.sources.map((source) => source.angle_deg)]);
    while (points.length > 1 && points[0][0] < nowS - frame.history_s) points.shift();
    const ageS = nowS - bearing.heard_s;
    return { ...band, ageS, fresh: ageS < 1 + (1.5 * bearing.samples) / bearing.sample_rate_hz };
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
  watch();
}

function watch() {
  const nowMs = performance.now();
  const stale = heardMs === null || nowMs - heardMs > STALE_MS;
  document.body.classList.toggle("stale", stale);
  setPill("link", stale ? "stale" : "live", stale ? "bad" : "good");
  if (stale) {
    const since = heardMs === null ? "yet" : `for ${Math.round((nowMs - heardMs) / 1000)} s`;
    setAlerts([[`No data from the daemon ${since}. Reconnecting…`, "bad"]]);
  }
  const patienceMs = stream.readyState === EventSource.CLOSED ? RETRY_MS : SILENT_MS;
  if (nowMs - Math.max(triedMs, heardMs) > patienceMs) connect();
}

connect();
setInterval(watch, 500);
