"use strict";
// Only one page of rows is in the document at a time, which keeps a table of 20,000 rows quick.
for (const section of document.querySelectorAll("section.table")) {
  const body = section.querySelector("tbody");
  const headers = [...section.querySelectorAll("th")];
  const size = Number(section.dataset.rows);
  const collator = new Intl.Collator(undefined, { numeric: true });
  const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
  const filter = make("input", { type: "search", placeholder: "Filter rows", ariaLabel: "Filter rows" });
  const previous = make("button", { textContent: "Previous" });
  const next = make("button", { textContent: "Next" });
  const position = make("span");
  let rows = [...body.rows];
  let first = 0;

  const show = (start) => {
    const wanted = filter.value.trim().toLowerCase();
    const matches = (row) => [...row.cells].some((cell) => cell.textContent.toLowerCase().includes(wanted));
    const kept = wanted ? rows.filter(matches) : rows;
    const page = kept.slice(start, start + size);
    first = start;
    body.replaceChildren(...page);
    for (const row of page) row.hidden = false;
    previous.disabled = start === 0;
    next.disabled = start + size >= kept.length;
    const [from, to, all] = [start + 1, start + page.length, kept.length].map((count) => count.toLocaleString("en"));
    position.textContent = kept.length ? `Rows ${from} to ${to} of ${all}` : "No row matches";
  };

  const sort = (header, column) => {
    const sign = header.ariaSort === "ascending" ? -1 : 1;
    const isNumber = header.classList.contains("number");
    const compare = isNumber ? (a, b) => (a > b) - (a < b) : collator.compare;
    const keyed = rows.map((row) => {
      const text = row.cells[column].textContent;
      return { row, empty: text === "", key: isNumber ? Number(text.replace("∞", "Infinity")) : text };
    });
    rows = keyed.sort((a, b) => a.empty - b.empty || sign * compare(a.key, b.key)).map(({ row }) => row);
    for (const other of headers) other.ariaSort = null;
    header.ariaSort = sign > 0 ? "ascending" : "descending";
    show(0);
  };

  headers.forEach((header, column) => header.addEventListener("click", () => sort(header, column)));
  filter.addEventListener("input", () => show(0));
  previous.addEventListener("click", () => show(first - size));
  next.addEventListener("click", () => show(first + size));
  if (rows.length > size) {
    const controls = make("div", { className: "controls" });
    controls.append(filter, previous, next, position);
    section.querySelector(".scroll").before(controls);
  }
  show(0);
}
