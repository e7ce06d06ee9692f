// The hull as a curve, a triangle or a tetrahedron.

const MARK_ORDER = Object.keys(DATA.marks);
const hullTurn = { yaw: 0.62, pitch: 0.24 };

const holds = (diagram, phase) => diagram.columns.reduce((sum, column) => sum + phase.counts[column], 0) === phase.natoms;

// The place of an entry: across, up, and towards the reader.
function placer(diagram, corners) {
  const project = ({ phase, scale }) => diagram.projection.map((row) => (dot(row, phase.counts) * scale) / phase.natoms);
  if (diagram.dimension === 1) return (entry) => [project(entry)[0], perUnit(entry, "formation"), 0];
  const places = corners.map(project);
  const centre = places[0].map((_, c) => places.reduce((sum, place) => sum + place[c], 0) / places.length);
  const rows = diagram.dimension === 3 ? camera(hullTurn) : [[1, 0], [0, 1], [0, 0]];
  return (entry) => {
    const offset = project(entry).map((x, c) => x - centre[c]);
    return rows.map((row) => dot(row, offset));
  };
}

function hullLines(place) {
  const { hull, diagram, stage } = view;
  const segments = (pairs, of = (index) => hull.of.get(index)) =>
    pairs.filter((pair) => pair.every((index) => holds(diagram, PHASES[index]) && !of(index).reservoir)).map((pair) => pair.map((index) => place(of(index)).slice(0, 2)));
  const ties = { segments: segments((stage ?? hull).lines) };
  if (diagram.dimension > 1) {
    const isSimplex = diagram.corners.length === diagram.dimension + 1 || diagram.dimension > 3;
    const edges = isSimplex ? diagram.corners.flatMap((a, i) => diagram.corners.slice(0, i).map((b) => [a, b])) : [];
    if (diagram.dimension > 3) return [{ segments: segments(edges), stroke: FAINT }];
    return [{ ...ties, stroke: diagram.dimension === 3 ? "#b6bfc9" : "#52606d", width: 0.8 }, { segments: segments(edges), width: 1.5 }];
  }
  const lattices = hull === HULLS[0] ? HULLS.slice(1) : [];
  const others = stage
    ? [{ segments: segments(hull.lines), stroke: FAINT, dash: "2 3", label: "Final hull" }]
    : lattices.map((other, i) => ({ segments: segments(other.lines), dash: ["6 4", "2 3", "8 3 2 3"][i % 3], label: other.title }));
  return [...others.filter((line) => line.segments.length), { ...ties, width: 1.5 }];
}

// In the order of drawing, so the lowest comes last. Without an energy axis, it alone can be seen at its composition.
function plottedEntries() {
  const rank = (entry) => (entry.status === "stable" ? 1 : 0);
  const entries = view.entries.filter((entry) => !entry.reservoir && entry.status !== "duplicate" && (view.unstable || entry.mark !== "unstable"));
  entries.sort((a, b) => rank(a) - rank(b) || b.above - a.above);
  return view.diagram.dimension === 1 ? entries : [...new Map(entries.map((entry) => [entry.formula, entry])).values()];
}

// From the final hull, so that a replay keeps its axes. A few high energies must not flatten it.
function energyRange(lines) {
  const entries = view.hull.entries.filter((entry) => holds(view.diagram, entry.phase));
  const energies = Float64Array.from(entries, (entry) => perUnit(entry, "formation")).sort();
  const [low, usual] = [Math.min(energies[0], 0), 1.5 * energies[Math.floor(0.9 * (energies.length - 1))]];
  const tops = lines.flatMap((line) => line.segments.flat().map(([, y]) => y));
  const high = Math.max(Math.min(energies.at(-1), Math.max(-low / 2, usual, 10)), 0, ...tops);
  const span = Math.max(high - low, 2);
  return [low - 0.16 * span, high + 0.1 * span];
}

function hullLabels(points) {
  const { corners, dimension } = view.diagram;
  const stable = points.filter(({ entry }) => entry.status === "stable");
  const weight = ({ entry }) => (corners.includes(entry.index) ? 1e9 : (entry.margin ?? 0));
  const lowest = least(stable, ({ y }) => y);
  return stable.sort((a, b) => weight(b) - weight(a)).map(({ x, y, entry }) => {
    const bold = corners.includes(entry.index);
    const named = entry.phase.prototype && (dimension === 1 || (!bold && stable.length <= 20));
    let towards = [x, y]; // outwards
    if (dimension === 1) towards = bold ? [0, 1] : [Math.sign(x - lowest.x), -1];
    else if (!bold && y < lowest.y + 1e-6) towards = [0, -1]; // on the lower edge
    return { x, y, bold, towards, text: named ? `${entry.formula} (${entry.phase.kind})` : entry.formula };
  });
}

// The labels of a triangle's lower edge need a second row.
const roomBelow = ([low, high]) => [low - 0.06 * (high - low), high];

function hullFigure() {
  const { hull, diagram } = view;
  if (!diagram.dimension) return null;
  const corners = diagram.corners.map((index) => hull.of.get(index));
  const place = placer(diagram, corners);
  const point = (entry) => {
    const [x, y, depth] = place(entry);
    return { x, y, depth, entry };
  };
  const [points, lines] = [plottedEntries().map(point).sort((a, b) => a.depth - b.depth), hullLines(place)];
  const groups = MARK_ORDER.map((key) => ({ mark: DATA.marks[key], points: points.filter(({ entry }) => entry.mark === key) }));
  const span = (c, room) => padded(extent(corners.map((corner) => place(corner)[c])), room);
  const energies = { title: `Formation energy (${hull.unit})`, range: diagram.dimension === 1 && energyRange(lines) };
  const reach = Math.max(...corners.map((corner) => Math.hypot(...place(corner)))); // whichever way it is turned
  const frames = {
    1: { height: 440, x: { title: diagram.axis, range: span(0, 0.07) }, y: energies },
    3: { height: 620, x: { range: [-1.1 * reach, 1.1 * reach] }, y: { range: [-1.05 * reach, 1.1 * reach] }, turn: hullTurn },
  };
  const round = (view.stage ?? hull.stages.at(-1))?.round;
  return {
    ...(frames[diagram.dimension] ?? { height: 560, x: { range: span(0, 0.1) }, y: { range: roomBelow(span(1, 0.07)) } }),
    title: `${hull.title} of ${diagram.title}`,
    name: [diagram.title, hull === HULLS[0] ? "hull" : hull.title.toLowerCase(), hull.stages.length > 1 && `round ${round}`],
    lines,
    groups: groups.filter((group) => group.points.length),
    labels: hullLabels(points),
    chosen: view.entry && !view.entry.reservoir && point(view.entry),
    tip: ({ entry }) => `${nameOf(entry)}\n${fixed(perUnit(entry, "formation"))} ${hull.unit}, ${entry.status === "stable" ? "on" : `${energyText(entry, "above")} above`} the hull`,
    click: ({ entry }) => choose(entry.index),
  };
}

const hullPlot = new Plot("hull-plot", hullFigure);

function drawHull() {
  const { hull, diagram, stage } = view;
  hullPlot.draw();
  const sentences = [
    stage && `After round ${stage.round}, with the zero of the final hull.`,
    hull.caption,
    diagram.dimension > 1 && "Only the lowest structure at each composition is drawn.",
    diagram.dimension > 3 && "In this projection, different compositions can coincide: choose a subsystem for its tie lines.",
  ];
  byId("hull-caption").textContent = sentences.filter(Boolean).join(" ");
  byId("hull-hint").textContent = diagram.dimension ? `Click a point to see its cell, or drag to ${diagram.dimension === 3 ? "turn" : "zoom"}.` : "";
}
