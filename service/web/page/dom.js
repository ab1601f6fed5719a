// Helpers for the page and the map: DOM elements, colours, and the formats of angles.
// Everything from the daemon enters the page as text nodes or numbers, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

export function setPill(id, text, tone) {
  Object.assign(byId(id), { textContent: text, className: `pill ${tone}` });
}

// Fills a definition list from [name, value, tone] entries.
export function setFacts(id, facts) {
  const fact = ([name, value, tone = ""]) => element("div", "", element("dt", "", name), element("dd", tone, value));
  byId(id).replaceChildren(...facts.map(fact));
}

// Replaced only on a change, or a screen reader would announce them five times a second.
export function setAlerts(alerts) {
  if (byId("alerts").textContent === alerts.map(([text]) => text).join("")) return;
  byId("alerts").replaceChildren(...alerts.map(([text, tone]) => element("p", tone, text)));
}

export const themeColour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);

// Steps of the golden angle keep any number of bands apart.
export const bandColour = (index, alpha = 1) =>
  `hsl(${(200 + index * 137.5) % 360} 80% ${themeColour("--band-light")} / ${alpha})`;

// Maps direction to hue. A full field of view uses the whole colour wheel.
// A smaller field leaves a gap in the wheel, so that its two edges differ in colour.
export function directionColour(angleDeg, [lowDeg, highDeg]) {
  const share = ((((angleDeg - lowDeg + 1) % 360) + 360) % 360) / (highDeg - lowDeg);
  return `oklch(${themeColour("--direction-light")} 0.17 ${20 + share * (highDeg - lowDeg < 330 ? 300 : highDeg - lowDeg)})`;
}

export function signed(value, digits) {
  const size = Math.abs(value).toFixed(digits);
  return (Number(size) === 0 ? "" : value < 0 ? "−" : "+") + size;
}

// An angle and its sigma as text, with as many digits as the sigma warrants.
// No array's positions are known to better than a hundredth of a degree.
export function measured(angleDeg, sigmaDeg) {
  const digits = sigmaDeg < 0.1 ? 2 : sigmaDeg < 10 ? 1 : 0;
  return [`${signed(angleDeg, digits)}°`, `± ${Math.max(sigmaDeg, 0.01).toFixed(digits)}°`];
}

// A compass bearing and its sigma as text, as navigators write it: three figures, from 000 to 359.
export function compass(directionDeg, sigmaDeg) {
  const digits = sigmaDeg < 10 ? 1 : 0;
  const text = (Number(directionDeg.toFixed(digits)) % 360).toFixed(digits).padStart(3 + 2 * digits, "0");
  return [`${text}°`, `± ${Math.max(sigmaDeg, 0.1).toFixed(digits)}°`];
}
