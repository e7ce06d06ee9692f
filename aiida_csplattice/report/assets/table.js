// The sortable table of phases.

const ROWS_AT_A_TIME = 200;
const ON_LATTICES = PHASES.some((phase) => phase.lattice);
const table = { column: null, ascending: true, limit: ROWS_AT_A_TIME };

const standingOf = (phase) => view.hull.of.get(phase.index);
const energyColumn = (title, value) => ({ title, value, number: true, cell: (phase) => [mev(value(phase))] });

const COLUMNS = [
  { title: "Formula", value: (phase) => phase.formula, cell: formulaNodes },
  { title: "Prototype", value: (phase) => phase.prototype || null, cell: prototypeNodes },
  { title: "Space group", value: (phase) => phase.number, cell: spacegroupNodes },
  { title: "Atoms", value: (phase) => phase.natoms, number: true },
  energyColumn("Formation", (phase) => standingOf(phase).formation),
  energyColumn("Above hull", (phase) => standingOf(phase).above),
  energyColumn("Margin", (phase) => standingOf(phase).margin),
  { title: "Status", value: (phase) => statusText(phase, standingOf(phase)) },
  energyColumn("Below known hull", (phase) => (view.hull === HULLS[0] && phase.below > 0 ? phase.below : null)),
  { title: "Lattice", value: (phase) => phase.lattice ?? (ON_LATTICES ? "other" : null) },
  { title: "μB/atom", value: (phase) => phase.moment, number: true },
  { title: "Round", value: (phase) => phase.round, number: true },
  { title: "ID", value: (phase) => phase.uuid.slice(0, 8) || null, cell: (phase) => [element("code", {}, phase.uuid.slice(0, 8))] },
];

function byComposition(a, b) {
  const differs = a.composition.findIndex((x, c) => x !== b.composition[c]);
  return differs < 0 ? standingOf(a).above - standingOf(b).above : b.composition[differs] - a.composition[differs];
}

function byColumn(a, b) {
  const [x, y] = [a, b].map(table.column.value);
  if (x == null || y == null) return (x == null) - (y == null); // blanks go last either way
  return (table.ascending ? 1 : -1) * ((x > y) - (x < y));
}

function listedPhases() {
  const limit = Number(byId("window-choice").value);
  const wanted = byId("phase-filter").value.trim().toLowerCase().replaceAll("_", "");
  const text = (phase) => [phase.formula, phase.prototype, phase.spacegroup, phase.uuid].join(" ").toLowerCase().replaceAll("_", "");
  const close = (phase) => {
    const { above, status, mark } = standingOf(phase);
    return limit === Infinity || mark === "displaced" || (above <= limit && status !== "duplicate");
  };
  const phases = view.hull.members.map((index) => PHASES[index]).filter((phase) => close(phase) && text(phase).includes(wanted));
  phases.sort(byComposition);
  return table.column ? phases.sort(byColumn) : phases;
}

function heading(column) {
  const onclick = () => {
    Object.assign(table, { ascending: table.column !== column || !table.ascending, column });
    drawTable();
  };
  const ariaSort = table.column === column ? (table.ascending ? "ascending" : "descending") : null;
  return element("th", { className: column.number ? "number" : "", ariaSort }, element("button", { onclick }, column.title));
}

function row(phase, columns) {
  const cell = (column) => element("td", { className: column.number ? "number" : "" }, ...(column.cell?.(phase) ?? [column.value(phase) ?? ""]));
  const onclick = () => chooseAndReveal(phase);
  const onkeydown = (event) => event.key === "Enter" && onclick();
  const className = `${standingOf(phase).status}${phase === view.phase ? " chosen" : ""}`;
  return element("tr", { className, tabIndex: 0, onclick, onkeydown }, ...columns.map(cell));
}

function drawTable() {
  const phases = listedPhases();
  const columns = COLUMNS.filter((column) => view.hull.members.some((index) => column.value(PHASES[index]) != null));
  byId("phases").tHead.replaceChildren(element("tr", {}, ...columns.map(heading)));
  byId("phases").tBodies[0].replaceChildren(...phases.slice(0, table.limit).map((phase) => row(phase, columns)));
  byId("phase-count").textContent = `${phases.length} of ${view.hull.members.length}${HULLS.length > 1 ? ` · ${view.hull.name}` : ""}`;
  byId("more-phases").hidden = phases.length <= table.limit;
}

function wireTable() {
  const showUpTo = (limit) => {
    table.limit = limit;
    drawTable();
  };
  byId("window-choice").onchange = byId("phase-filter").oninput = () => showUpTo(ROWS_AT_A_TIME);
  byId("more-phases").onclick = () => showUpTo(2 * table.limit);
}
