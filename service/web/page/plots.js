// The plots of the bearings' history and of the spectrum, and the uPlot helpers that the scan shares.

import { bandColour, themeColour } from "./dom.js";

// The history is binned into this many time slots, since uPlot's series share one x axis.
const SLOTS = 600;
// The spectrum's scale narrows once it is this much wider than the data.
const MAX_UNUSED_RANGE_DB = 35;

export function axis(more) {
  const line = { stroke: () => themeColour("--line"), width: 1 };
  return { stroke: () => themeColour("--muted"), grid: line, ticks: { show: false }, font: "12px system-ui", ...more };
}

// Unwraps an angle to within 180° of the centre, so that a sector that crosses ±180° is drawn in one piece.
export const unwrapAngle = (angleDeg, centreDeg) => (Math.abs(angleDeg - centreDeg) > 180 ? angleDeg - 360 * Math.sign(angleDeg - centreDeg) : angleDeg);

export function angleAxis() {
  const incrs = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 45, 90, 180];
  return axis({ size: 50, incrs, values: (_, ticks) => ticks.map((tick) => `${unwrapAngle(tick, 0)}°`.replace("-", "−")) });
}

export const megahertzAxis = () => axis({ size: 28, space: 80, values: (_, ticks) => ticks.map((tick) => String(Number(tick.toFixed(6)))) });

export function plot(box, options) {
  const size = () => ({ width: box.clientWidth, height: box.clientHeight });
  const data = options.series.map(() => []);
  box.replaceChildren();
  const chart = new uPlot({ ...size(), legend: { show: false }, cursor: { show: false }, ...options }, data, box);
  const observer = new ResizeObserver(() => chart.setSize(size()));
  observer.observe(box);
  chart.hooks.destroy = [() => observer.disconnect()];
  return chart;
}

// Dots, not lines: bursts from different transmitters must not be joined.
export function historyPlot(box, frame) {
  const ranks = Array.from({ length: frame.max_sources }, (_, rank) => rank);
  const dots = (index) =>
    ranks.map((rank) => ({
      paths: () => null,
      points: { show: true, size: rank ? 2.5 : 3.5, width: 0, fill: () => bandColour(index, rank ? 0.55 : 1) },
    }));
  const middleDeg = (frame.fov_deg[0] + frame.fov_deg[1]) / 2;
  const chart = plot(box, {
    scales: { x: { time: false, range: [-frame.history_s, 0] }, y: { range: frame.fov_deg } },
    axes: [
      axis({ size: 28, space: 70, values: (_, ticks) => ticks.map((tick) => (tick ? `−${-tick} s` : "now")) }),
      angleAxis(),
    ],
    series: [{}, ...frame.bands.flatMap((_, index) => dots(index))],
  });
  const stepS = frame.history_s / SLOTS;
  const times = Array.from({ length: SLOTS + 1 }, (_, slot) => (slot - SLOTS) * stepS);
  chart.show = (history, nowS) => {
    const rows = history.flatMap((points) => {
      const anglesByRank = ranks.map(() => times.map(() => null));
      for (const [timeS, ...anglesDeg] of points) {
        const slot = SLOTS + Math.floor(timeS / stepS) - Math.floor(nowS / stepS);
        if (slot >= 0 && slot <= SLOTS) anglesDeg.forEach((angleDeg, rank) => (anglesByRank[rank][slot] = unwrapAngle(angleDeg, middleDeg)));
      }
      return anglesByRank;
    });
    chart.setData([times, ...rows]);
  };
  return chart;
}

export function spectrumPlot(box, frame) {
  function markBands({ ctx, bbox, valToPos }) {
    frame.bands.forEach((band, index) => {
      const centre = valToPos(band.frequency_hz / 1e6, "x", true);
      if (band.frequency_hz === null || !(centre >= bbox.left && centre <= bbox.left + bbox.width)) return;
      const half = Math.max(valToPos((band.frequency_hz + band.bandwidth_hz / 2) / 1e6, "x", true) - centre, 2);
      ctx.fillStyle = bandColour(index, 0.35);
      ctx.fillRect(centre - half, bbox.top, 2 * half, bbox.height);
    });
  }
  // Autoscaling with hysteresis: the scale widens at once, but narrows only when much of it is empty.
  let range = [0, 0];
  function steadyRange(_, low, high) {
    if (low === null) return [-100, 0];
    if (low < range[0] || high > range[1] || range[1] - range[0] > high - low + MAX_UNUSED_RANGE_DB) {
      range = [10 * Math.floor(low / 10 - 0.3), 10 * Math.ceil(high / 10 + 0.3)];
    }
    return range;
  }
  const chart = plot(box, {
    scales: { x: { time: false }, y: { range: steadyRange } },
    axes: [
      megahertzAxis(),
      axis({ size: 42, values: (_, ticks) => ticks.map((tick) => String(tick).replace("-", "−")) }),
    ],
    series: [{}, { stroke: () => themeColour("--text"), width: 1, points: { show: false } }],
    hooks: { drawAxes: [markBands] },
  });
  chart.show = ({ spectrum_dbfs: levels, source }) => {
    const megahertz = (_, bin) => (source.frequency_hz + (bin / levels.length - 0.5) * source.sample_rate_hz) / 1e6;
    chart.setData(levels ? [levels.map(megahertz), levels] : [[], []]);
  };
  return chart;
}
