// One phase: its cell in 3D, its facts, and its files. The cell is SVG, so it needs no graphics card.

const ELEMENT_COLOURS = ["#56b4e9", "#e69f00", "#5fcfa8", "#e3a1c6", "#f0e442", "#f08a4b", "#c3c9d0", "#9f9bf0"];
const POSITION_SCALE = 1e6;
const ON_FACE = 0.02; // an atom this close to a face of the cell is drawn on the opposite face too
const BOND_SLACK = 1.1; // under the 1.155 between the first two shells of bcc
const MOST_ATOMS_REPEATED = 48;
const turn = { yaw: 0.35, pitch: 0.3 };
let model = null;

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1], a[2] - b[2]);
const triples = (list) => Array.from({ length: list.length / 3 }, (_, i) => list.slice(3 * i, 3 * i + 3));
const cube = (values) => values.flatMap((i) => values.flatMap((j) => values.map((k) => [i, j, k])));

function unpackCell(phase, [vectors, positions]) {
  const copies = positions.length / 3 / phase.natoms;
  const kinds = phase.counts.flatMap((n, kind) => Array(Math.round(n * copies)).fill(kind));
  return { vectors: triples(vectors), kinds, positions: triples(positions.map((x) => x / POSITION_SCALE)) };
}

function buildModel({ vectors, kinds, positions }, repeat) {
  const place = (f) => [0, 1, 2].map((c) => vectors.reduce((sum, v, r) => sum + (f[r] - repeat / 2) * v[c], 0));
  const atoms = positions.flatMap((position, i) =>
    cube([-1, 0, 1, 2])
      .map((shift) => position.map((x, c) => x + shift[c]))
      .filter((f) => f.every((x) => x > -ON_FACE && x < repeat + ON_FACE))
      .map((f) => ({ kind: kinds[i], at: place(f) })),
  );
  const pairs = atoms.flatMap((a, i) => atoms.slice(0, i).map((b) => [a.at, b.at, distance(a.at, b.at)]));
  const nearest = pairs.reduce((least, pair) => Math.min(least, pair[2]), Infinity);
  const corners = cube([0, 1]);
  const edges = corners.flatMap((a) => [0, 1, 2].filter((c) => !a[c]).map((c) => [place(a), place(a.map((x, k) => (k === c ? 1 : x)))]));
  const radius = 0.2 * Math.min(nearest, 3);
  const reach = Math.max(...cube([0, repeat]).map((f) => Math.hypot(...place(f)))) + 1.2 * radius;
  return { atoms, edges, radius, reach, bonds: pairs.filter((pair) => pair[2] < BOND_SLACK * nearest) };
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function drawCell() {
  const [cy, sy, cp, sp] = [Math.cos(turn.yaw), Math.sin(turn.yaw), Math.cos(turn.pitch), Math.sin(turn.pitch)];
  const camera = [[cy, sy, 0], [sy * sp, -cy * sp, -cp], [sy * cp, -cy * cp, sp]]; // right, down, towards the reader
  const scale = 100 / model.reach;
  const see = (point) => camera.map((row) => scale * dot(row, point));
  const r = scale * model.radius;
  const stick = (stroke, width) => ([a, b]) => {
    const trim = model.radius / distance(a, b); // a stick starts on the ball's surface
    const [p, q] = [trim, 1 - trim].map((t) => see(a.map((x, c) => x + t * (b[c] - x))));
    const line = shape("line", { x1: p[0], y1: p[1], x2: q[0], y2: q[1], stroke, "stroke-width": width });
    return { depth: (p[2] + q[2]) / 2, nodes: [line] };
  };
  const ball = ({ kind, at }) => {
    const [x, y, depth] = see(at);
    const fill = ELEMENT_COLOURS[kind % ELEMENT_COLOURS.length];
    const circle = shape("circle", { cx: x, cy: y, r, fill, stroke: INK, "stroke-width": 0.5 });
    const label = shape("text", { x, y: y + 0.35 * r, "font-size": r, "text-anchor": "middle", fill: INK }, DATA.elements[kind]);
    return { depth, nodes: [circle, label] };
  };
  const parts = [...model.edges.map(stick(INK, 0.6)), ...model.bonds.map(stick("#c3c9d0", 0.2 * r)), ...model.atoms.map(ball)];
  byId("cell").replaceChildren(...parts.sort((a, b) => a.depth - b.depth).flatMap((part) => part.nodes));
}

function cellChoices(phase) {
  const choices = [["Relaxed cell", phase.cell, 1]];
  if (phase.conventional) choices.unshift(["Conventional cell", phase.conventional, 1]);
  if (phase.natoms <= MOST_ATOMS_REPEATED) choices.push(["Relaxed, 2×2×2", phase.cell, 2]);
  return choices;
}

function showCell() {
  const [, cell, repeat] = cellChoices(view.phase)[byId("cell-choice").value];
  model = buildModel(unpackCell(view.phase, cell), repeat);
  drawCell();
}

function facts(phase) {
  const standing = view.hull.of.get(phase.index) ?? HULLS[0].of.get(phase.index);
  const unit = (value) => (value == null ? null : `${mev(value)} meV/atom`);
  const sources = { search: "the campaign", data: "imported data", reference: "a reference", competitor: "another lattice", refine: "a refinement" };
  const source = [sources[phase.source], phase.method, phase.round == null ? "" : `round ${phase.round}`, phase.origin];
  return {
    Status: statusText(phase, standing),
    Formation: unit(standing.formation),
    "Above hull": standing.status === "stable" ? null : unit(standing.above),
    Margin: unit(standing.margin),
    "Below known hull": view.hull === HULLS[0] && phase.below > 0 ? unit(phase.below) : null,
    Predicted: view.hull === HULLS[0] && phase.predicted != null ? `${mev(phase.predicted)}${phase.std == null ? "" : ` ± ${mev(phase.std)}`} meV/atom` : null,
    Cell: `${phase.natoms} ${phase.natoms === 1 ? "atom" : "atoms"}, ${phase.energy} eV`,
    Lattice: phase.lattice,
    Moment: phase.moment == null ? null : `${phase.moment} μB/atom${phase.collapsed ? ", collapsed" : ""}`,
    From: source.filter(Boolean).join(", "),
    Note: phase.note,
    ID: phase.uuid,
  };
}

function showStructure(phase) {
  const prototype = phase.prototype ? [" · ", ...prototypeNodes(phase)] : [];
  byId("structure-name").replaceChildren(...formulaNodes(phase), ...prototype, " · ", ...spacegroupNodes(phase));
  const rows = Object.entries(facts(phase)).filter(([, value]) => value);
  byId("structure-facts").replaceChildren(...rows.flatMap(([key, value]) => [element("dt", {}, key), element("dd", {}, value)]));
  fillChoice(byId("cell-choice"), cellChoices(phase).map(([label]) => label));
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
    `data_${phase.formula}`,
    ...lengths.map((length, i) => `_cell_length_${"abc"[i]} ${length.toFixed(6)}`),
    ...Object.entries(angles).map(([name, degrees]) => `_cell_angle_${name} ${degrees.toFixed(6)}`),
    ...["_symmetry_space_group_name_H-M 'P 1'", "loop_", "_symmetry_equiv_pos_as_xyz", "'x, y, z'", "loop_"],
    ...["type_symbol", "label", "fract_x", "fract_y", "fract_z", "occupancy"].map((name) => `_atom_site_${name}`),
    ...positions.map((position, i) => `${DATA.elements[kinds[i]]} ${DATA.elements[kinds[i]]}${i + 1}${numbers(position)} 1`),
  ];
}

function download(write, suffix) {
  const phase = view.phase;
  const href = URL.createObjectURL(new Blob([write(phase).join("\n") + "\n"], { type: "application/octet-stream" }));
  element("a", { href, download: `${phase.formula}-${phase.uuid.slice(0, 8) || phase.index}.${suffix}` }).click();
}

function wireStructure() {
  const turnBy = (across, down) => {
    turn.yaw -= across;
    turn.pitch += down;
    drawCell();
  };
  const arrows = { ArrowLeft: [-0.1, 0], ArrowRight: [0.1, 0], ArrowUp: [0, -0.1], ArrowDown: [0, 0.1] };
  const cell = byId("cell");
  cell.onpointerdown = (event) => cell.setPointerCapture(event.pointerId);
  cell.onpointermove = (event) => event.buttons && turnBy(event.movementX / 100, event.movementY / 100);
  cell.onkeydown = (event) => {
    if (!arrows[event.key]) return;
    event.preventDefault();
    turnBy(...arrows[event.key]);
  };
  byId("cell-choice").onchange = showCell;
  byId("download-poscar").onclick = () => download(poscar, "vasp");
  byId("download-cif").onclick = () => download(cif, "cif");
}
