// Draws the graticule: lines of latitude and longitude. Without tiles, it is the map's only background.

import { themeColour } from "./dom.js";

// The lines are at least this far apart.
const MIN_GAP_PX = 110;
// The spacings to choose from, mostly a 1-2-5 series.
const STEPS_DEG = [1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1].flatMap((unit) => [unit, 2 * unit, 5 * unit]).concat(10, 30, 90);

export const wrapLongitude = (longitudeDeg) => longitudeDeg - 360 * Math.round(longitudeDeg / 360);

export function coordinate(valueDeg, digits, [positive, negative]) {
  return `${Math.abs(valueDeg).toFixed(digits)}° ${valueDeg < 0 ? negative : positive}`;
}

// Yields each line's coordinate, and the number of decimals for its label.
function* lines(lowDeg, highDeg, lengthPx) {
  const stepDeg = STEPS_DEG.find((step) => (step / (highDeg - lowDeg)) * lengthPx >= MIN_GAP_PX) ?? 180;
  const digits = Math.max(0, Math.ceil(-Math.log10(stepDeg) - 1e-9));
  for (let index = Math.ceil(lowDeg / stepDeg); index * stepDeg <= highDeg; index++) yield [index * stepDeg, digits];
}

export function drawGrid(canvas, map) {
  const [{ x: width, y: height }, bounds, pen] = [map.getSize(), map.getBounds(), canvas.getContext("2d")];
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  const draw = (line, text, x, y) => {
    pen.fillStyle = themeColour("--line");
    pen.fillRect(...line);
    pen.fillStyle = themeColour("--muted");
    pen.fillText(text, x, y);
  };
  for (const [longitude, digits] of lines(bounds.getWest(), bounds.getEast(), width)) {
    const { x } = map.latLngToContainerPoint([0, longitude]);
    draw([x, 0, 1, height], coordinate(wrapLongitude(longitude), digits, "EW"), x + 5, height - 7);
  }
  for (const [latitude, digits] of lines(bounds.getSouth(), bounds.getNorth(), height)) {
    const { y } = map.latLngToContainerPoint([latitude, 0]);
    const hasRoom = y > 100 && y < height - 20; // Clear of the zoom buttons and the longitudes.
    draw([0, y, width, 1], hasRoom ? coordinate(latitude, digits, "NS") : "", 7, y - 5);
  }
}
