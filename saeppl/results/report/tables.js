// Make each table of estimates sortable by any column, and searchable by its names and codes.
const collator = new Intl.Collator(undefined, { numeric: true });
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();

function sortBy(table, heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const isNumber = heading.classList.contains("number");
  const keyed = [...table.tBodies[0].rows].map((row) => {
    const text = row.cells[heading.cellIndex].textContent;
    return [isNumber ? parseFloat(text.replaceAll(",", "").replace("inf", "Infinity")) : text, row];
  });
  // A missing figure comes last, whichever the direction.
  const byNumber = ([a], [b]) => (isNaN(a) || isNaN(b) ? isNaN(a) - isNaN(b) : sign * ((a > b) - (a < b)));
  keyed.sort(isNumber ? byNumber : ([a], [b]) => sign * collator.compare(a, b));
  const body = document.createElement("tbody");
  table.tBodies[0].replaceChildren();
  for (const [, row] of keyed) body.append(row);
  table.tBodies[0].replaceWith(body);
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

function addSearch(table) {
  const names = [...table.tHead.rows[0].cells].filter((cell) => !cell.classList.contains("number"));
  const box = Object.assign(document.createElement("input"), { type: "search", placeholder: "Find an area" });
  const tally = document.createElement("output");
  box.setAttribute("aria-label", box.placeholder);
  box.addEventListener("input", () => {
    const wanted = folded(box.value.trim());
    const rows = [...table.tBodies[0].rows];
    for (const row of rows) {
      row.hidden = !names.some((name) => folded(row.cells[name.cellIndex].textContent).includes(wanted));
    }
    tally.value = wanted ? rows.filter((row) => !row.hidden).length + " of " + rows.length + " rows" : "";
  });
  const bar = Object.assign(document.createElement("p"), { className: "search" });
  bar.append(box, tally);
  table.parentNode.before(bar);
}

for (const table of document.querySelectorAll(".scroll table")) {
  if (table.tBodies[0].rows.length < 2) continue;
  addSearch(table);
  for (const heading of table.tHead.rows[0].cells) {
    const button = Object.assign(document.createElement("button"), { textContent: heading.textContent });
    button.addEventListener("click", () => sortBy(table, heading));
    heading.replaceChildren(button);
  }
}
