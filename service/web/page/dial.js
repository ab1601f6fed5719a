// The bearing dial, in SVG. It shows the array from above: forward is up, and angles run clockwise.
// A line array gets only the front half.

// In the units of the SVG's viewBox.
const RADIUS = 100;
// Elements that are drawn closer together than this have no room for their channel numbers.
const MIN_LABEL_SPACING = 12;
// A further source's runner-up lobe is drawn if it is more likely than this.
const MIN_RUNNER_UP_PROBABILITY = 0.01;

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function point(angleDeg, radius) {
  const angle = (angleDeg * Math.PI) / 180;
  return [radius * Math.sin(angle), -radius * Math.cos(angle)];
}

function ray(className, angleDeg, from, to) {
  const [[x1, y1], [x2, y2]] = [point(angleDeg, from), point(angleDeg, to)];
  return shape("line", { class: className, x1, y1, x2, y2 });
}

// Two arcs, since one cannot draw a whole circle.
function sector(className, fromDeg, toDeg) {
  const arc = (endDeg) => `A${RADIUS},${RADIUS} 0 0 1 ${point(endDeg, RADIUS)}`;
  const start = toDeg - fromDeg < 360 ? "M0,0L" : "M";
  return shape("path", { class: className, d: `${start}${point(fromDeg, RADIUS)}${arc((fromDeg + toDeg) / 2)}${arc(toDeg)}Z` });
}

// The antennas, drawn to scale in the middle of the dial.
function elements(frame, isLine) {
  const places = frame.positions_m.map((position) => (isLine ? [position, 0] : position));
  const [xs, ys] = [0, 1].map((axis) => places.map((place) => place[axis]));
  const middle = (values) => (isLine ? (Math.min(...values) + Math.max(...values)) / 2 : values.reduce((a, b) => a + b) / values.length);
  const offsets = places.map(([x, y]) => [x - middle(xs), middle(ys) - y]);
  const scale = (isLine ? 55 : 36) / Math.max(...offsets.map((offset) => Math.hypot(...offset)));
  // If the channel numbers would overlap, only the two outermost elements get one.
  const isCrowded = isLine || offsets.some(([x, y], i) => offsets.slice(0, i).some(([u, v]) => scale * Math.hypot(x - u, y - v) < MIN_LABEL_SPACING));
  const ends = [Math.min(...xs), Math.max(...xs)].map((x) => xs.indexOf(x));
  return offsets.flatMap((offset, index) => {
    const [x, y] = offset.map((value) => value * scale);
    const dot = shape("circle", { class: "element", cx: x, cy: y, r: 1.5 });
    if (isCrowded && !ends.includes(index)) return [dot];
    return [dot, shape("text", { x, y: y + (y < -1 ? -7 : 9) }, `ch ${frame.channels[index]}`)];
  });
}

// The parts that do not move: the field of view, the scale and the antennas.
function face(frame, isLine) {
  const edge = isLine ? 90 : 180;
  const parts = [sector("field", ...frame.fov_deg), sector("face", -edge, edge)];
  for (let angle = isLine ? -90 : -175; angle <= edge; angle += 5) {
    parts.push(ray("tick", angle, RADIUS - (angle % 15 ? 2 : 5), RADIUS));
    const [x, y] = point(angle, RADIUS + (isLine ? 11 : 13));
    const label = `${angle > 0 && angle < 180 ? "+" : ""}${angle}°`.replace("-", "−");
    if (angle % 30 === 0) parts.push(shape("text", { x, y }, label));
  }
  return [...parts, ...elements(frame, isLine)];
}

// The points of the compass, inside the rim. A line's half dial may not hold north, so it also gets a small arrow.
function cardinals(headingDeg, isLine) {
  if (headingDeg === null) return [];
  const letters = [..."NESW"].flatMap((letter, index) => {
    const [x, y] = point(90 * index - headingDeg, RADIUS - (index ? 13 : 19));
    return isLine && y > -4 ? [] : [shape("text", { class: index ? "cardinal" : "cardinal north", x, y }, letter)];
  });
  const arrow = (transform) => shape("path", { class: "north", d: "M0,-6L3.6,5L0,2.8L-3.6,5Z", transform });
  if (!isLine) return [...letters, arrow(`rotate(${-headingDeg}) translate(0 ${6 - RADIUS})`)];
  const [x, y] = point(-headingDeg, 11);
  return [...letters, arrow(`translate(104 -100) rotate(${-headingDeg})`), shape("text", { class: "cardinal north", x: 104 + x, y: y - 100 }, "N")];
}

// A source's needle, with a wedge of two sigmas to each side. A further source's is shorter, and an echo's is dashed.
function needle(source, isFirst, isLine) {
  const { angle_deg: angle, sigma_deg: sigma, alt_angle_deg: alternative } = source;
  const ends = [-1, 1].map((side) => angle + side * Math.min(2 * sigma, 180));
  const wedge = sector("wedge", ...ends.map((end) => (isLine ? Math.max(-90, Math.min(90, end)) : end)));
  const group = shape("g", { class: isFirst ? "first" : source.echo ? "further echo" : "further" }, wedge);
  if (alternative !== null && (isFirst || source.ambiguity > MIN_RUNNER_UP_PROBABILITY)) {
    const runnerUp = ray("runner-up", alternative, 0, RADIUS);
    runnerUp.setAttribute("opacity", Math.min(0.4 + 2 * source.ambiguity, 1));
    group.append(runnerUp);
  }
  group.append(ray("needle", angle, 0, isFirst ? RADIUS : 0.9 * RADIUS));
  return group;
}

// `marks` holds a bearing and a colour for each band; the chosen one's sources also get wedges and runners-up.
export function drawDial(svg, frame, marks) {
  const isLine = !Array.isArray(frame.positions_m[0]);
  svg.setAttribute("viewBox", isLine ? "-122 -118 244 136" : "-126 -120 252 240");
  svg.classList.toggle("round", !isLine);
  const groups = marks.map(({ bearing: { sources }, colour, chosen }) =>
    chosen
      ? shape("g", { class: "mark", color: colour }, ...sources.map((source, index) => needle(source, !index, isLine)))
      : shape("g", { color: colour }, ...sources.map((source) => ray("other", source.angle_deg, 0.82 * RADIUS, RADIUS))),
  );
  svg.replaceChildren(...face(frame, isLine), ...cardinals(frame.location.heading_deg, isLine), ...groups);
}
