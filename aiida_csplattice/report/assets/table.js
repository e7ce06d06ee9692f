// The sortable table of phases. It is one stop for Tab, and the arrow keys move within it.

const ROWS_AT_A_TIME = 200;
const ON_LATTICES = new Set(PHASES.map((phase) => phase.lattice)).size > 1;
let rowLimit = ROWS_AT_A_TIME;

const statusOf = (entry) => [entry.status, entry.novelty].filter(Boolean).join(", ");
const limitOf = (entry) => (entry.status === "stable" && view.hull === HULLS[0] && !view.stage && entry.phase.limit) || null;
const energyColumn = (title, key) => ({ title, kind: "number", value: (entry) => perUnit(entry, key), cell: (entry) => [energyText(entry, key)] });

const COLUMNS = [
  { title: "Formula", value: (entry) => plain(entry.formula), cell: (entry) => rich(entry.formula) },
  { title: DATA.flat ? "Cell" : "Prototype", value: ({ phase }) => phase.prototype || null, cell: ({ phase }) => rich(phase.prototype) },
  { title: "Space group", value: ({ phase }) => phase.number, cell: ({ phase }) => rich(phase.spacegroup) },
  energyColumn("Formation", "formation"),
  energyColumn("Above hull", "above"),
  energyColumn("Margin", "margin"),
  { title: "Stable to (K)", kind: "number", value: (entry) => limitOf(entry) && parseFloat(limitOf(entry)), cell: (entry) => [limitOf(entry) ?? ""] },
  { title: "Status", value: statusOf },
  energyColumn("Below known hull", "below"),
  { title: "Lattice", kind: "wrap", value: ({ phase }) => (ON_LATTICES ? (phase.lattice ?? "other") : null) },
  { title: "Atoms", kind: "number", value: ({ phase }) => phase.natoms },
  { title: "μB/atom", kind: "number", value: ({ phase }) => phase.moment },
  { title: "Round", kind: "number", value: ({ phase }) => phase.round },
  { title: "ID", value: ({ phase }) => phase.id || null, cell: ({ phase }) => [element("code", {}, phase.id)] },
];

function inOrderOfComposition(a, b) {
  const excess = a.phase.counts.map((n, c) => b.phase.counts[c] * a.phase.natoms - n * b.phase.natoms);
  return excess.find(Boolean) ?? a.above - b.above;
}

function inOrderOfColumn(a, b) {
  const [x, y] = [a, b].map(COLUMNS[state.sort].value);
  if (x == null || y == null) return (x == null) - (y == null); // blanks go last either way
  return (state.descending ? -1 : 1) * ((x > y) - (x < y));
}

function listedEntries() {
  const limit = Number(state.window);
  const close = ({ above, status, novelty }) => limit === Infinity || novelty === "displaced" || (above <= limit && status !== "duplicate");
  const entries = (state.find.trim() ? found(view.entries, state.find) : view.entries.filter(close)).sort(inOrderOfComposition);
  return COLUMNS[state.sort] ? entries.sort(inOrderOfColumn) : entries;
}

function markChosenRow() {
  const rows = [...byId("phases").tBodies[0].rows];
  const chosen = rows.find((row) => row.phase === view.entry?.index);
  for (const row of rows) Object.assign(row, { ariaCurrent: row === chosen, tabIndex: row === (chosen ?? rows[0]) ? 0 : -1 });
}

// The headings are never rebuilt, so one keeps the focus while it sorts.
function drawTable() {
  const [entries, table] = [listedEntries(), byId("phases")];
  const columns = COLUMNS.filter((column, i) => {
    const ariaSort = i === state.sort ? (state.descending ? "descending" : "ascending") : null;
    return !Object.assign(table.tHead.rows[0].cells[i], { ariaSort, hidden: view.entries.every((entry) => column.value(entry) == null) }).hidden;
  });
  const cell = (entry, column) => element("td", { className: column.kind ?? "" }, ...(column.cell?.(entry) ?? [column.value(entry) ?? ""]));
  const row = (entry) => element("tr", { className: entry.status, phase: entry.index }, ...columns.map((column) => cell(entry, column)));
  table.tBodies[0].replaceChildren(...entries.slice(0, rowLimit).map(row));
  markChosenRow();
  const count = `${entries.length > rowLimit ? `first ${rowLimit} of ` : ""}${entries.length} of ${view.entries.length} in ${view.diagram.title}`;
  byId("phase-count").textContent = [count, view.stage && `after round ${view.stage.round}`, HULLS.length > 1 && view.hull.title].filter(Boolean).join(" · ");
  byId("table-unit").textContent = view.hull.unit;
  byId("more-phases").hidden = entries.length <= rowLimit;
}

function wireTable() {
  const [table, body] = [byId("phases"), byId("phases").tBodies[0]];
  const heading = ({ title, kind }, sort) => {
    const onclick = () => update({ sort, descending: state.sort === sort && !state.descending });
    return element("th", { className: kind ?? "", scope: "col" }, element("button", { onclick }, title));
  };
  table.tHead.append(element("tr", {}, ...COLUMNS.map(heading)));
  body.onclick = ({ target }) => {
    choose(target.closest("tr").phase);
    byId("structure").scrollIntoView({ block: "nearest" });
  };
  body.onkeydown = (event) => {
    const { target } = event;
    const moves = { ArrowUp: target.previousSibling, ArrowDown: target.nextSibling, Home: body.firstChild, End: body.lastChild, Enter: target, " ": target };
    if (!(event.key in moves)) return;
    event.preventDefault();
    const row = moves[event.key] ?? target;
    choose(row.phase);
    row.focus();
  };
  byId("more-phases").onclick = () => {
    const shown = rowLimit;
    rowLimit *= 2;
    drawTable();
    body.rows[shown].focus();
  };
}
