// One phase: its cell in 3D, its facts, and its files.

const ELEMENT_COLOURS = ["#56b4e9", "#e69f00", "#5fcfa8", "#e3a1c6", "#f0e442", "#f08a4b", "#c3c9d0", "#9f9bf0", "#b5d96b", "#d9b38c", "#7fd6e0", "#ffffff"];
const POSITION_SCALE = 1e6;
const ON_FACE = 0.02; // an atom this close to a face of the cell is drawn on the opposite face too
const BOND_SLACK = 1.1; // under the 1.155 between the first two shells of bcc
const MOST_ATOMS_REPEATED = 48;
const ZOOM_STEP = 1.6;
const MOST_ZOOM = 20;
const cellTurn = { yaw: 0.35, pitch: 0.3 };
const cellView = { zoom: 1, middle: [0, 0, 0] }; // the middle is in Å from the cell's centre
let model = null;

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1], a[2] - b[2]);
const triples = (list) => Array.from({ length: list.length / 3 }, (_, i) => list.slice(3 * i, 3 * i + 3));
const cube = (values) => values.flatMap((i) => values.flatMap((j) => values.map((k) => [i, j, k])));

function unpackCell(phase, [vectors, positions]) {
  const copies = positions.length / 3 / phase.natoms;
  const kinds = phase.counts.flatMap((n, kind) => Array(Math.round(n * copies)).fill(kind));
  return { vectors: triples(vectors), kinds, positions: triples(positions.map((x) => x / POSITION_SCALE)) };
}

// Cut the vacuum off a slab's cell, and return the axis along which it lay.
function cropVacuum({ vectors, positions }) {
  const gaps = vectors.flatMap((vector, axis) => {
    const heights = positions.map((position) => position[axis]).sort((a, b) => a - b);
    return heights.map((bottom, i) => ({ axis, bottom, gap: bottom - (i ? heights[i - 1] : heights.at(-1) - 1), length: Math.hypot(...vector) }));
  });
  const { axis, bottom, gap, length } = least(gaps, (each) => -each.gap * each.length);
  const room = 1 / length; // an ångström on either side
  const kept = 1 - gap + 2 * room;
  for (const position of positions) position[axis] = (((position[axis] - bottom + 1) % 1) + room) / kept;
  vectors[axis] = vectors[axis].map((x) => x * kept);
  return axis;
}

function buildModel(cell, repeat) {
  const across = DATA.flat ? cropVacuum(cell) : null;
  const { vectors, kinds, positions } = cell;
  const repeats = [0, 1, 2].map((c) => (c === across ? 1 : repeat));
  const place = (f) => [0, 1, 2].map((c) => vectors.reduce((sum, v, r) => sum + (f[r] - repeats[r] / 2) * v[c], 0));
  const atoms = positions.flatMap((position, i) =>
    cube([-1, 0, 1, 2])
      .map((shift) => position.map((x, c) => x + shift[c]))
      .filter((f) => f.every((x, c) => x > -ON_FACE && x < repeats[c] + ON_FACE))
      .map((f) => ({ kind: kinds[i], at: place(f) })),
  );
  const pairs = atoms.flatMap((a, i) => atoms.slice(0, i).map((b) => [a.at, b.at, distance(a.at, b.at)]));
  const nearest = pairs.reduce((least, pair) => Math.min(least, pair[2]), Infinity);
  const corners = cube([0, 1]);
  const edges = corners.flatMap((a) => [0, 1, 2].filter((c) => !a[c]).map((c) => [place(a), place(a.map((x, k) => (k === c ? 1 : x)))]));
  const radius = 0.2 * Math.min(nearest, 3);
  const reach = Math.max(...corners.map((f) => Math.hypot(...place(f.map((x, c) => x * repeats[c]))))) + 1.2 * radius;
  return { atoms, edges, radius, reach, bonds: pairs.filter((pair) => pair[2] < BOND_SLACK * nearest) };
}

const cellScale = () => (100 * cellView.zoom) / model.reach;
const colourOf = (kind) => ELEMENT_COLOURS[kind % ELEMENT_COLOURS.length];

function drawCell() {
  const [rows, scale] = [camera(cellTurn), cellScale()];
  const see = (point) => rows.map((row, c) => (c === 1 ? -scale : scale) * (dot(row, point) - dot(row, cellView.middle)));
  const r = scale * model.radius;
  const stick = (stroke, width) => ([a, b]) => {
    const trim = model.radius / distance(a, b); // a stick starts on the ball's surface
    const [p, q] = [trim, 1 - trim].map((t) => see(a.map((x, c) => x + t * (b[c] - x))));
    const line = shape("line", { x1: p[0], y1: p[1], x2: q[0], y2: q[1], stroke, "stroke-width": width });
    return { depth: (p[2] + q[2]) / 2, nodes: [line] };
  };
  const ball = ({ kind, at }) => {
    const [x, y, depth] = see(at);
    const fill = colourOf(kind);
    const circle = shape("circle", { cx: x, cy: y, r, fill, stroke: INK, "stroke-width": 0.5 });
    const label = shape("text", { x, y: y + 0.35 * r, "font-size": r, "text-anchor": "middle", fill: INK }, DATA.elements[kind]);
    return { depth, nodes: [circle, label] };
  };
  const pieces = [...model.edges.map(stick(INK, 0.6)), ...model.bonds.map(stick("#c3c9d0", 0.2 * r)), ...model.atoms.map(ball)];
  byId("cell").replaceChildren(...pieces.sort((a, b) => a.depth - b.depth).flatMap((piece) => piece.nodes));
  byId("cell-in").disabled = cellView.zoom >= MOST_ZOOM;
  byId("cell-out").disabled = cellView.zoom <= 1;
}

// In a long cell, the balls are too small for their letters.
function drawKey(phase) {
  const swatch = (kind) => shape("svg", { viewBox: "-6 -6 12 12" }, shape("circle", { r: 5.5, fill: colourOf(kind), stroke: INK, "stroke-width": 0.5 }));
  const items = DATA.elements.flatMap((name, kind) => (phase.counts[kind] ? [element("li", {}, swatch(kind), name)] : []));
  byId("cell-key").replaceChildren(...items);
}

function zoomCell(factor) {
  const zoom = cellView.zoom * factor;
  Object.assign(cellView, zoom > 1.01 ? { zoom } : { zoom: 1, middle: [0, 0, 0] });
  drawCell();
}

// Bring the atom nearest to a click to the middle, so that zooming and turning go about it.
function centreOn([x, y]) {
  const { clientWidth: width, clientHeight: height } = byId("cell");
  const pixelsPerAngstrom = (cellScale() * Math.min(width, height)) / 200;
  const [right, up] = camera(cellTurn);
  const clicked = [dot(right, cellView.middle) + (x - width / 2) / pixelsPerAngstrom, dot(up, cellView.middle) - (y - height / 2) / pixelsPerAngstrom];
  cellView.middle = least(model.atoms, ({ at }) => apart(clicked, [dot(right, at), dot(up, at)])).at;
  zoomCell(cellView.zoom > 1 ? 1 : ZOOM_STEP);
}

function cellChoices(phase) {
  const choices = [["Relaxed cell", phase.cell, 1]];
  if (phase.conventional) choices.unshift(["Conventional cell", phase.conventional, 1]);
  if (phase.natoms <= MOST_ATOMS_REPEATED) choices.push([DATA.flat ? "Relaxed, 2×2" : "Relaxed, 2×2×2", phase.cell, 2]);
  return choices;
}

function showCell() {
  const { phase } = view.entry;
  const [, cell, repeat] = cellChoices(phase)[byId("cell-choice").value];
  model = { ...buildModel(unpackCell(phase, cell), repeat), phase };
  Object.assign(cellView, { zoom: 1, middle: [0, 0, 0] });
  drawKey(phase);
  drawCell();
}

function facts(entry) {
  const { phase } = entry;
  const energy = (key) => (entry[key] == null ? null : `${energyText(entry, key)} ${entry.reservoir ? "meV/atom" : view.hull.unit}`);
  const sources = { search: "the campaign", data: "imported data", reference: "a reference", competitor: "another lattice", refine: "a refinement", disordered: "a disordered cell" };
  const source = [sources[phase.source], phase.method, phase.round == null ? "" : `round ${phase.round}`, phase.origin];
  const predicted = view.hull === HULLS[0] && phase.predicted != null && [phase.predicted, phase.std].filter((x) => x != null);
  return {
    Status: `${statusOf(entry)}${view.stage ? ` after round ${view.stage.round}` : ""}`,
    Formation: energy("formation"),
    "Above hull": entry.status === "stable" ? null : energy("above"),
    Margin: energy("margin"),
    "Stable to": limitOf(entry) && `${limitOf(entry)} K`,
    "Below known hull": energy("below"),
    Predicted: predicted && `${predicted.map((x) => fixed(x * entry.scale)).join(" ± ")} ${view.hull.unit}`,
    "Space group": phase.number && element("span", {}, ...rich(`${phase.spacegroup} (${phase.number})`)),
    Cell: `${phase.natoms} ${phase.natoms === 1 ? "atom" : "atoms"}, ${fixed(phase.energy, 6)} eV`,
    Lattice: phase.lattice,
    Moment: phase.moment == null ? null : `${phase.moment} μB/atom${phase.collapsed ? ", collapsed" : ""}`,
    From: source.filter(Boolean).join(", "),
    Note: phase.note,
    ID: phase.uuid,
  };
}

function showStructure() {
  const { entry } = view;
  byId("structure").hidden = !entry;
  if (!entry) return;
  byId("structure-name").replaceChildren(...rich(nameOf(entry)));
  const rows = Object.entries(facts(entry)).filter(([, value]) => value);
  byId("structure-facts").replaceChildren(...rows.flatMap(([key, value]) => [element("dt", {}, key), element("dd", {}, value)]));
  if (model?.phase === entry.phase) return;
  fillChoice(byId("cell-choice"), cellChoices(entry.phase).map(([label]) => label));
  showCell();
}

const numbers = (row) => row.map((x) => x.toFixed(6).padStart(12)).join("");

function poscar(phase) {
  const { vectors, positions } = unpackCell(phase, phase.cell);
  const present = DATA.elements.filter((_, kind) => phase.counts[kind]);
  const header = [`${phase.formula} ${phase.uuid}`, "1.0", ...vectors.map(numbers), present.join(" "), phase.counts.filter(Boolean).join(" ")];
  return [...header, "Direct", ...positions.map(numbers)];
}

function cif(phase) {
  const { vectors, kinds, positions } = unpackCell(phase, phase.cell);
  const lengths = vectors.map((v) => Math.hypot(...v));
  const angle = (i, j) => (Math.acos(dot(vectors[i], vectors[j]) / (lengths[i] * lengths[j])) * 180) / Math.PI;
  const angles = { alpha: angle(1, 2), beta: angle(0, 2), gamma: angle(0, 1) };
  return [
    `data_${[phase.formula, phase.uuid.slice(0, 8)].filter(Boolean).join("_")}`,
    ...(phase.uuid ? [`_audit_block_code ${phase.uuid}`] : []),
    ...lengths.map((length, i) => `_cell_length_${"abc"[i]} ${length.toFixed(6)}`),
    ...Object.entries(angles).map(([name, degrees]) => `_cell_angle_${name} ${degrees.toFixed(6)}`),
    ...["_symmetry_space_group_name_H-M 'P 1'", "loop_", "_symmetry_equiv_pos_as_xyz", "'x, y, z'", "loop_"],
    ...["type_symbol", "label", "fract_x", "fract_y", "fract_z", "occupancy"].map((name) => `_atom_site_${name}`),
    ...positions.map((position, i) => `${DATA.elements[kinds[i]]} ${DATA.elements[kinds[i]]}${i + 1}${numbers(position)} 1`),
  ];
}

function saveStructure(write, suffix) {
  const { phase } = view.entry;
  const blob = new Blob([write(phase).join("\n") + "\n"], { type: "application/octet-stream" });
  download(blob, [phase.formula, phase.kind, phase.uuid.slice(0, 8) || `${phase.index}`], suffix);
}

function wireStructure() {
  const turn = (step) => {
    turnBy(cellTurn, step);
    drawCell();
  };
  onPointer(byId("cell"), { drag: ({ step }) => turn(step), click: ({ from }) => centreOn(from) });
  byId("cell-in").onclick = () => zoomCell(ZOOM_STEP);
  byId("cell-out").onclick = () => zoomCell(1 / ZOOM_STEP);
  onArrows(byId("cell"), turn);
  byId("cell-choice").onchange = showCell;
  byId("download-poscar").onclick = () => saveStructure(poscar, "vasp");
  byId("download-cif").onclick = () => saveStructure(cif, "cif");
}
