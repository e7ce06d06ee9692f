// Draw a figure as SVG that needs no style sheet, so that the screen, the printer and a saved file show the same.
//
// A figure has a `title`, axes `x` and `y` of { title, range } (without titles, a map of equal scales), `lines` of
// { segments, stroke, width, dash, label }, `groups` of { mark, points } from the bottom up, and `labels` of
// { x, y, text, bold, towards }, the most important first.

const FONT = "Arial, Helvetica, sans-serif";
const LEADER = { stroke: "#a8430b", width: 1 }; // unlike any tie line
const ruler = document.createElement("canvas").getContext("2d");

function textWidth(text, bold) {
  ruler.font = `${bold ? "bold " : ""}13px ${FONT}`;
  return parts(text).reduce((sum, part, i) => sum + ruler.measureText(part).width * (i % 2 ? 10 / 13 : 1), 0);
}

function writing(text, x, y, more) {
  const spans = parts(text).map((part, i) => shape("tspan", { dy: i && (i % 2 ? 3 : -3), "font-size": i % 2 ? 10 : null }, part));
  return shape("text", { x, y: y + 4.5, "text-anchor": "middle", fill: INK, ...more }, ...spans);
}

const pixel = (place) => place.map((x) => x.toFixed(1)).join(" ");
const polyline = (places) => `M${places.map(pixel).join("L")}`;
const stroked = (segments, { stroke = INK, width = 1, dash }) =>
  shape("path", { d: segments.map(polyline).join(""), fill: "none", stroke, "stroke-width": width, "stroke-dasharray": dash });

// One path for all the points of a kind keeps a hundred thousand of them quick.
function marks(places, { symbol, colour, size, label }) {
  const [r, d, [form, open]] = [size / 2, size, symbol.split("-")];
  const outline = {
    circle: `m${-r} 0a${r} ${r} 0 1 0 ${d} 0a${r} ${r} 0 1 0 ${-d} 0z`,
    square: `m${-r} ${-r}h${d}v${d}h${-d}z`,
    diamond: `m0 ${-r - 1}l${r + 1} ${r + 1}l${-r - 1} ${r + 1}l${-r - 1} ${-r - 1}z`,
    up: `m0 ${-r}l${r} ${d}h${-d}z`,
    down: `m0 ${r}l${r} ${-d}h${-d}z`,
    cross: `m${-r} 0h${d}m${-r} ${-r}v${d}`,
    x: `m${-0.8 * r} ${-0.8 * r}l${0.8 * d} ${0.8 * d}m0 ${-0.8 * d}l${-0.8 * d} ${0.8 * d}`,
  }[form];
  const width = open ? 1.5 : { cross: 1.2, x: 3 }[form];
  const paint = width ? { fill: "none", stroke: colour, "stroke-width": width } : { fill: colour, stroke: "white" };
  return shape("path", { d: [...new Set(places.map(pixel))].map((place) => `M${place}${outline}`).join(""), "data-mark": label, ...paint });
}

function legend({ groups, lines }, width) {
  const items = [...groups.map(({ mark }) => mark).reverse(), ...lines].filter(({ label }) => label);
  let [x, y] = [0, 12];
  const nodes = items.flatMap((item) => {
    const [sample, text] = [item.symbol ? 20 : 32, ruler.measureText(item.label).width];
    if (x && x + sample + text > width) [x, y] = [0, y + 20];
    const left = x;
    x += sample + text + 14;
    const key = item.symbol ? marks([[left + 9, y]], item) : stroked([[[left, y], [left + 26, y]]], item);
    return [key, shape("text", { x: left + sample, y: y + 4.5, fill: INK }, item.label)];
  });
  return [shape("g", { class: "legend" }, ...nodes), items.length ? y + 14 : 8];
}

function ticks([low, high], most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= (high - low) / most);
  const first = Math.ceil(low / step);
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
  return values.map((value) => [value, fixed(value, Math.max(0, -Math.floor(Math.log10(step) + 1e-9)))]);
}

function axes(figure, { left, right, top, bottom }, ranges, place) {
  const across = ticks(ranges[0], Math.max(3, (right - left) / 50)).map(([x, text]) => [place([x, 0])[0], text]);
  const up = ticks(ranges[1], Math.max(3, (bottom - top) / 35)).map(([y, text]) => [place([0, y])[1], text]);
  const grid = [...across.map(([x]) => [[x, top], [x, bottom]]), ...up.map(([y]) => [[left, y], [right, y]])];
  const strokes = [...across.map(([x]) => [[x, bottom], [x, bottom + 4]]), ...up.map(([y]) => [[left - 4, y], [left, y]])];
  return [
    stroked(grid, { stroke: "#eef1f4" }),
    stroked([[[left, top], [left, bottom], [right, bottom]], ...strokes], {}),
    ...across.map(([x, text]) => writing(text, x, bottom + 14)),
    ...up.map(([y, text]) => writing(text, left - 7, y, { "text-anchor": "end" })),
    writing(figure.x.title, (left + right) / 2, bottom + 34),
    writing(figure.y.title, -(top + bottom) / 2, 8, { transform: "rotate(-90)" }),
  ];
}

function drawLabels(labels, dots, frame) {
  const sized = labels.map((label) => ({ ...label, half: [textWidth(label.text, label.bold) / 2 + 2, LINE_HEIGHT / 2] }));
  const placed = placeLabels(sized, dots, frame);
  const nodes = placed.map(({ at, end, box, hasLeader, text, bold }) => {
    const [[x, y], [w, h]] = [box.centre, box.half];
    const halo = shape("rect", { x: x - w, y: y - h, width: 2 * w, height: 2 * h, fill: "white", "fill-opacity": 0.7 });
    const leader = hasLeader ? [stroked([[at, end]], LEADER)] : [];
    const words = writing(text, x, y, { class: "label", "font-weight": bold ? "bold" : null });
    return shape("g", { "data-dot": pixel(at) }, halo, ...leader, words);
  });
  return [nodes, labels.length - placed.length];
}

// Points beyond the top or the bottom of the axes show as triangles at that edge, and the legend counts them.
function beyondAxes(figure, [[left, right], [bottom, top]]) {
  if (!figure.x.title) return [];
  const inWidth = figure.groups.flatMap(({ points }) => points.filter(({ x }) => x >= left && x <= right));
  const edges = [
    { symbol: "up", side: "above", y: top, inwards: 4, points: inWidth.filter(({ y }) => y > top) },
    { symbol: "down", side: "below", y: bottom, inwards: -4, points: inWidth.filter(({ y }) => y < bottom) },
  ];
  return edges
    .filter(({ points }) => points.length)
    .map((edge) => ({ ...edge, mark: { symbol: edge.symbol, colour: "#52606d", size: 8, label: `${edge.points.length} ${edge.side} the axis` } }));
}

// Return the SVG, the `spots` where its points lie, and the way from pixels back to the axes.
function drawFigure(figure, width, { zoom, chosen, clip = "frame" }) {
  textWidth(""); // sets the ruler's font
  const ranges = zoom ?? [figure.x.range, figure.y.range];
  const beyond = beyondAxes(figure, ranges);
  const [key, top] = legend({ groups: [...beyond, ...figure.groups], lines: figure.lines }, width);
  const height = top + Math.round(Math.min(figure.height, width));
  const frame = figure.x.title ? { left: 58, right: width - 10, top, bottom: height - 44 } : { left: 0, right: width, top, bottom: height };
  let scales = [frame.right - frame.left, frame.bottom - frame.top].map((size, c) => size / (ranges[c][1] - ranges[c][0]));
  if (!figure.x.title) scales = scales.map(() => Math.min(...scales));
  scales[1] *= -1;
  const [middle, centre] = [[(frame.left + frame.right) / 2, (frame.top + frame.bottom) / 2], ranges.map(([a, b]) => (a + b) / 2)];
  const place = (point) => point.map((x, c) => middle[c] + (x - centre[c]) * scales[c]);
  const invert = (at) => at.map((x, c) => centre[c] + (x - middle[c]) / scales[c]);
  const placed = (points) =>
    points.map((point) => ({ ...point, at: place([point.x, point.y]) })).filter(({ at: [x, y] }) => x >= frame.left && x <= frame.right && y >= frame.top && y <= frame.bottom);
  const groups = figure.groups.map(({ mark, points }) => ({ mark, spots: placed(points).map((spot) => Object.assign(spot, { mark })) }));
  const box = { x: frame.left, y: frame.top, width: frame.right - frame.left, height: frame.bottom - frame.top };
  const dots = groups.filter(({ mark }) => mark.symbol !== "cross").flatMap(({ spots }) => spots.map(({ at }) => at));
  const [labels, unlabelled] = drawLabels(placed(figure.labels ?? []), dots, frame);
  const footnote = unlabelled ? [writing(`No room for ${unlabelled} of the labels`, width - 4, height + 7, { "text-anchor": "end", fill: "#52606d" })] : [];
  const fullHeight = height + (unlabelled ? LINE_HEIGHT + 2 : 0);
  const edgeMarks = beyond.map(({ mark, points, y, inwards }) => marks(points.map(({ x }) => [place([x, y])[0], place([x, y])[1] + inwards]), mark));
  const svg = shape(
    "svg",
    { viewBox: `0 0 ${width} ${fullHeight}`, width, height: fullHeight, role: "img", "aria-label": plain(figure.title), "font-family": FONT, "font-size": 13 },
    shape("rect", { width, height: fullHeight, fill: "white" }),
    shape("clipPath", { id: clip }, shape("rect", box)),
    ...(figure.x.title ? axes(figure, frame, ranges, place) : []),
    ...placed(chosen ? [chosen] : []).map(({ at: [cx, cy] }) => shape("circle", { class: "chosen", cx, cy, r: 13, fill: "#f0e442" })),
    shape("g", { "clip-path": `url(#${clip})` }, ...figure.lines.map((line) => stroked(line.segments.map((segment) => segment.map(place)), line))),
    shape("g", {}, ...labels),
    shape("g", { class: "beyond" }, ...edgeMarks),
    shape("g", { class: "footnote" }, ...footnote),
    shape("g", { class: "marks" }, ...groups.map(({ mark, spots }) => marks(spots.map(({ at }) => at), mark))),
    key,
  );
  return { svg, ranges, invert, spots: groups.flatMap(({ spots }) => spots) };
}
