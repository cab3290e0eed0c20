"use strict";
// Only one page of rows is in the document at a time, which keeps a table of 20,000 rows quick.
const plain = (text) => text.toLowerCase().replace(/transformer/g, "trafo").replace(/\s+/g, " ").trim();

// A whole number at either end of a phrase matches only itself: "line 22" finds no line 222.
const pattern = (phrase) => {
  const literal = phrase.replace(/[.*+?^${}()|[\]\\]/g, "\\$&");
  return new RegExp((/^\d/.test(phrase) ? "(?<!\\d)" : "") + literal + (/(^| )\d+$/.test(phrase) ? "(?!\\d)" : ""));
};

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
  const texts = new Map();
  const textOf = (row) => {
    if (!texts.has(row)) texts.set(row, plain([...row.cells].map((cell) => cell.textContent).join(" | ")));
    return texts.get(row);
  };

  const show = (start) => {
    const wanted = plain(filter.value);
    const having = (phrases) => {
      const patterns = phrases.map(pattern);
      return rows.filter((row) => patterns.every((each) => each.test(textOf(row))));
    };
    // The phrase as typed comes first. Failing that, its words may stand in different cells, each with its number.
    let kept = wanted ? having([wanted]) : rows;
    if (!kept.length) kept = having(wanted.split(/ (?!\d)/));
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
      return { row, empty: text === "", key: isNumber ? parseFloat(text.replace("∞", "Infinity")) : text };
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
  // Paper has every row, whatever the filter and the page.
  addEventListener("beforeprint", () => body.replaceChildren(...rows));
  addEventListener("afterprint", () => show(first));
  if (rows.length > size / 2) {
    const controls = make("div", { className: "controls" });
    controls.append(filter, previous, next, position);
    section.querySelector(".scroll").before(controls);
  }
  show(0);
}
