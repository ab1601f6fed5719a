// The scan: a waterfall and a plot of bearings over one frequency axis, and the list of signals. Colour is direction.

import { byId, directionColour, element, measured, themeColour } from "./dom.js";
import { angleAxis, axis, megahertzAxis, unwrapAngle, plot } from "./plots.js";

// Bounds the memory and the markPainter. Past it, the oldest marks are dropped.
const MAX_MARKS = 30000;
// A mark fades from the plot of bearings over this time.
const TRAIL_S = 3;
// A signal counts as on the air for this long, plus one window, after its latest bearing.
const ON_AIR_S = 1;
// The width of the waterfall's time axis. It equals the angle axis's, so that the two plots line up.
const AXIS_WIDTH_PX = 50;

// A mark is one detection: a rectangle in time and frequency, with its bearing. The daemon sends it as an array.
const toMark = ([number, startS, lengthS, centreHz, widthHz, angleDeg, sigmaDeg, isUnreliable]) => ({
  number, startS, lengthS, centreHz, widthHz, angleDeg, sigmaDeg, isUnreliable,
});

let marks = [];

// Adds the marks that are new, since frames overlap. A history replaces them all.
export function takeMarks(scan, isHistory) {
  if (isHistory) marks = [];
  const last = marks.at(-1)?.number ?? 0;
  marks = marks.concat((scan?.marks ?? []).filter(([number]) => number > last).map(toMark)).slice(-MAX_MARKS);
}

export function scanPlots(frame) {
  let shown = frame;
  const nowS = () => shown.time_ns / 1e9 - shown.scan.lag_s;
  const range = () => [-0.5, 0.5].map((side) => ((shown.source.frequency_hz ?? 1) + side * (shown.source.sample_rate_hz ?? 1)) / 1e6);
  const middleDeg = (frame.fov_deg[0] + frame.fov_deg[1]) / 2;

  // Makes a uPlot hook that draws the marks, each at least `minSizePx` wide and high.
  // `place` gives a mark's top, bottom and opacity, or null to leave it out.
  const markPainter = (minSizePx, place) => (chart) => {
    const { ctx, bbox } = chart;
    const [low, high] = range();
    const [perHz, muted] = [bbox.width / (high - low) / 1e6, themeColour("--muted")];
    const [minWidth, minHeight] = minSizePx.map((pixels) => pixels * devicePixelRatio);
    const colours = new Map();
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    for (const mark of marks) {
      const [from, to, opacity] = place(mark) ?? [];
      if (!opacity) continue;
      const [top, bottom] = [from, to].map((value) => chart.valToPos(value, "y", true));
      const [width, height] = [Math.max(mark.widthHz * perHz, minWidth), Math.max(bottom - top, minHeight)];
      const degree = Math.round(mark.angleDeg);
      if (!colours.has(degree)) colours.set(degree, directionColour(degree, frame.fov_deg));
      Object.assign(ctx, { globalAlpha: opacity, fillStyle: mark.isUnreliable ? muted : colours.get(degree) });
      const [x, y] = [bbox.left + (mark.centreHz - 1e6 * low) * perHz - width / 2, (top + bottom - height) / 2];
      ctx.fillRect(x, Math.round(y), width, Math.max(Math.round(y + height) - Math.round(y), 1));
    }
    ctx.restore();
  };

  // The colour key, along the angle axis.
  function drawKey({ ctx, bbox }) {
    const [low, high] = frame.fov_deg;
    const key = ctx.createLinearGradient(0, bbox.top + bbox.height, 0, bbox.top);
    for (let step = 0; step <= 24; step++) key.addColorStop(step / 24, directionColour(low + ((high - low) * step) / 24, frame.fov_deg));
    ctx.fillStyle = key;
    ctx.fillRect(bbox.left - 4 * devicePixelRatio, bbox.top, 4 * devicePixelRatio, bbox.height);
  }

  const placeByAngle = ({ startS, lengthS, angleDeg, sigmaDeg }) => {
    const [age, angle] = [(nowS() - startS - lengthS) / TRAIL_S, unwrapAngle(angleDeg, middleDeg)];
    return age < 1 ? [angle + 2 * sigmaDeg, angle - 2 * sigmaDeg, (1 - Math.max(age, 0)) ** 4 / Math.max(sigmaDeg, 1)] : null;
  };
  const placeByTime = ({ startS, lengthS }) => [startS + lengthS - nowS(), startS - nowS(), 1];
  const chart = (id, yRange, axes, draw) =>
    plot(byId(id), { padding: [8, 14, 0, 0], scales: { x: { time: false, range }, y: { range: yRange } }, axes, series: [{}, {}], hooks: { draw } });
  const ages = axis({ size: AXIS_WIDTH_PX, space: 40, values: (_, ticks) => ticks.map((tick) => (tick ? `−${-tick} s` : "now")) });
  const charts = [
    chart("directions", frame.fov_deg, [megahertzAxis(), angleAxis()], [drawKey, markPainter([4, 4], placeByAngle)]),
    chart("waterfall", [-frame.scan.waterfall_s, 0], [megahertzAxis(), ages], [markPainter([2, 1], placeByTime)]),
  ];
  return {
    show(frame) {
      shown = frame;
      marks = marks.filter(({ startS, lengthS }) => Math.abs(nowS() - startS - lengthS) < frame.scan.waterfall_s);
      charts.forEach((subplot) => subplot.setData([range(), [null, null]]));
    },
    destroy: () => charts.forEach((subplot) => subplot.destroy()),
  };
}

export const megahertz = (hertz) => (hertz / 1e6).toFixed(4);
const kilohertz = (hertz) => (hertz / 1e3).toFixed(hertz < 1e3 ? 2 : hertz < 1e4 ? 1 : 0);

export function signalsOf(frame) {
  return (frame.scan?.signals ?? []).map((bearing) => {
    const ageS = frame.time_ns / 1e9 - bearing.heard_s;
    const colour = directionColour(bearing.angle_deg, frame.fov_deg);
    return { bearing, ageS, colour, fresh: ageS < ON_AIR_S + frame.scan.window_s, name: `${megahertz(bearing.frequency_hz)} MHz` };
  });
}

const rows = new Map();

// A row lasts as long as its signal, so that a tap or the keyboard's focus survives the updates.
function rowFor(id, choose) {
  if (!rows.has(id)) {
    const button = element("button", "", element("span", "dot"), element("span", ""));
    const row = element("tr", "", element("td", "", button), ...["width", "", "", ""].map((name) => element("td", name)));
    row.onclick = () => choose(id);
    rows.set(id, row);
  }
  return rows.get(id);
}

export function showSignals({ scan, counters }, signals, chosenId, choose) {
  const body = byId("signals");
  const ids = new Set(signals.map(({ bearing }) => bearing.id));
  for (const [id, row] of rows) if (!ids.has(id) && rows.delete(id)) row.remove();
  signals.forEach(({ bearing, ageS, colour, fresh }, index) => {
    const row = rowFor(bearing.id, choose);
    const [frequency, width, direction, snr, notes] = row.cells;
    const [angle, sigma] = measured(bearing.angle_deg, bearing.sigma_deg);
    const [dot, label] = frequency.firstChild.children;
    if (body.children[index] !== row) body.insertBefore(row, body.children[index] ?? null);
    row.classList.toggle("past", !fresh);
    frequency.firstChild.setAttribute("aria-pressed", bearing.id === chosenId);
    dot.style.background = colour;
    label.textContent = megahertz(bearing.frequency_hz);
    width.textContent = kilohertz(bearing.bandwidth_hz);
    direction.replaceChildren(element("b", "", angle), element("span", "aside", sigma));
    snr.textContent = bearing.snr_db.toFixed(0).replace("-", "−");
    const more = bearing.sources.slice(1).map((source) => `${source.echo ? "echo" : "also"} ${measured(source.angle_deg, 10)[0]}`);
    notes.replaceChildren(element("span", "warn", bearing.flags.join(" ")), element("span", "aside", fresh ? more.join(", ") : `${Math.round(ageS)} s ago`));
  });
  const counts = [`${signals.filter(({ fresh }) => fresh).length} on the air`];
  if (scan.more) counts.push(`${scan.more} more not listed`);
  if (counters.signals_left_out) counts.push(`${counters.signals_left_out.toLocaleString("en")} left out past max_signals`);
  byId("signal-count").textContent = counts.join(" · ");
}
